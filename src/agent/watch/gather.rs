//! Gathering the facts and the settings on which the watch decides, as plain data.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::address::DEACON;
use crate::agent::delivery::queue;
use crate::agent::delivery::typing::PendingPaste;
use crate::agent::model::activity::is_gt_wait_command;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::definition::Definition;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::watch::input::{Keyboard, WatchInput, WatchPolicy};
use crate::agent::rules::watch::stall::{self, ProgressSigns};
use crate::context::Context;
use crate::os::moment::Moment;
use crate::os::process_list::{ProcessInfo, Usage};
use crate::os::process_tree::ProcessTree;
use crate::runtime::screen::Input;
use crate::runtime::screen::pattern::{Pattern, finds};
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::store::Document;
use crate::town::config::RestartWhen;
use crate::town::text_file;

/// The most new transcript bytes that are read in one check. More growth than this cannot be mere retries, so it
/// counts as progress without being read.
const MAX_TRANSCRIPT_READ: u64 = 4 << 20;

/// An agent's running totals at the last check, from which the next check measures its progress.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProgressCounters {
    /// The name of the run that the totals belong to.
    run: String,
    /// The time of that check.
    at: Option<Moment>,
    /// The size of the transcript, in bytes.
    transcript_length: Option<u64>,
    /// The resource usage of each tool process, by pid.
    tools: BTreeMap<i32, Usage>,
}

impl Document for ProgressCounters {
    const KIND: &'static str = "meters";
    const IS_REBUILT: bool = true;
}

/// Collects the settings that say what the watch may do to this agent.
pub fn policy(context: &Context, agent: &AgentSnapshot, definition: &Definition) -> WatchPolicy {
    let settings = &context.config.settings;
    let cli = agent.as_cli_snapshot();
    WatchPolicy {
        stall_after: definition.stall_after,
        recovery: settings.recovery,
        hold: settings.restart.hold,
        is_always_needed: agent.address == DEACON,
        may_restart: definition.restart != RestartWhen::Never
            && definition.stall_after.is_some()
            && !agent.is_adopted(),
        may_hand_off: definition.driven().is_some() && !agent.is_adopted(),
        trusts_folder: definition.cli.as_ref().is_some_and(|cli| cli.trust_folder),
        can_compact: cli.is_some_and(|cli| cli.subject.runtime.input.compact.is_some()),
    }
}

/// Collects the facts about the agent. Signs of progress are measured only while it is busy and can stall.
pub fn input(
    context: &Context,
    observer: &Observer,
    agent: &AgentSnapshot,
    now: Moment,
) -> Result<WatchInput> {
    let state = agent.observed_state();
    let address = &agent.address;
    let mut input = WatchInput {
        run: agent.run_name(),
        state,
        is_busy: state == State::Running,
        is_adopted: agent.is_adopted(),
        ..WatchInput::default()
    };
    if let Some(cli) = agent.as_cli_snapshot() {
        add_cli_facts(&mut input, cli);
        input.has_queue = !queue::waiting(context, address)?.is_empty()
            || context.store.get::<PendingPaste>(address)?.is_some();
        input.has_unannounced_mail = queue::unannounced(context, address)?.is_some();
    }
    let can_stall = agent.definition.as_ref().is_some_and(|definition| definition.stall_after.is_some());
    if let Some(pid) = agent.pid().filter(|_| input.is_busy && can_stall) {
        input.signs = measure_progress(context, observer.process_tree()?, agent, pid, now)?;
    }
    Ok(input)
}

/// Adds the facts that come from an agent CLI's screen and hooks.
fn add_cli_facts(input: &mut WatchInput, cli: &CliSnapshot) {
    let activity = &cli.activity;
    let screen = cli.screen.as_ref();
    input.detail = cli.detail();
    input.is_busy = input.is_busy || cli.is_busy();
    input.keyboard = match screen.map(|screen| &screen.input) {
        None => Keyboard::None,
        Some(Input::Empty) => Keyboard::Free,
        Some(Input::Absent) if input.detail == Detail::Looping => Keyboard::Free,
        Some(Input::Absent | Input::Draft(_)) => Keyboard::NotOurs,
    };
    input.offers_trust =
        screen.is_some_and(|screen| screen.state == State::Dialog && screen.steps_to_choice.is_some());
    input.reset = (input.state == State::RateLimited).then(|| cli.reset()).flatten();
    input.turn = match screen.and_then(|screen| screen.last_message.as_ref()) {
        Some(message) if !activity.has_hooks() => crate::text::fingerprint(&message.replace(' ', "")),
        Some(_) | None => activity.prompts.to_string(),
    };
    input.turns_done = activity.has_hooks().then_some(activity.turns_done);
    input.tools_done = activity.tools_done;
    input.repetition = activity.repeats.repetition();
}

/// Measures the agent's signs of progress since the last check, and stores the new totals.
fn measure_progress(
    context: &Context,
    process_tree: &ProcessTree,
    agent: &AgentSnapshot,
    pid: i32,
    now: Moment,
) -> Result<ProgressSigns> {
    let cli = agent.as_cli_snapshot();
    let address = &agent.address;
    let before = context
        .store
        .get::<ProgressCounters>(address)?
        .filter(|it| it.run == agent.run_name())
        .unwrap_or_default();
    let tools = tool_processes(process_tree, pid, cli.filter(|_| agent.observed_state() != State::Running));
    let usage = BTreeMap::from_iter(tools.iter().map(|tool| (tool.pid, tool.usage())));
    let conversation: Conversation = context.store.get_or_default(address)?;
    let transcript = cli.and_then(|cli| cli.transcript(&conversation));
    let transcript_length = transcript.as_ref().and_then(|path| Some(path.metadata().ok()?.len()));
    let transcript_grew = match (&transcript, cli) {
        (Some(path), Some(cli)) if transcript_length != before.transcript_length => {
            has_new_entry(path, before.transcript_length.unwrap_or(0), &cli.subject.runtime.transcript.noise)
        }
        _ => false,
    };
    let signs = ProgressSigns {
        output: output::digest(context, agent).ok(),
        tokens: cli.and_then(|cli| cli.screen.as_ref()).map_or(0, |screen| screen.tokens),
        transcript_grew,
        tools_are_busy: before.at.is_some_and(|at| stall::are_busy(&before.tools, &usage, now.since(at))),
        tool_is_open: cli.is_some_and(|cli| {
            if cli.activity.has_hooks() { !cli.activity.open_calls.is_empty() } else { !tools.is_empty() }
        }),
        is_in_gts_wait: tools.iter().any(|tool| tool.runs("gt") && is_gt_wait_command(tool.words())),
    };
    context.store.put(
        address,
        &ProgressCounters { run: agent.run_name(), at: Some(now), transcript_length, tools: usage },
    )?;
    Ok(signs)
}

/// Returns the processes whose activity counts as progress. For a plain command, that is all of them. For a CLI it is
/// only its tools, which run in sessions of their own, because a hung CLI still draws its spinner.
fn tool_processes<'a>(
    process_tree: &'a ProcessTree,
    pid: i32,
    cli: Option<&CliSnapshot>,
) -> Vec<&'a ProcessInfo> {
    let mut processes = process_tree.tree(pid);
    let Some(CliSnapshot { subject, .. }) = cli else { return processes };
    let is_server =
        |process: &ProcessInfo| finds(&subject.runtime.shared_processes, &process.words().join(" "));
    let cli_process =
        processes.iter().find(|process| process.runs(&subject.runtime.program)).or(processes.first());
    let own_sessions =
        [cli_process.and_then(|it| it.session), processes.first().and_then(|root| root.session)];
    // The tools of a CLI that was started without `gt`'s flags may run below a server that another session started.
    if !cli.is_some_and(|cli| cli.activity.has_hooks()) {
        processes.extend(
            process_tree
                .all_processes()
                .filter(|it| is_server(it))
                .flat_map(|server| process_tree.tree(server.pid)),
        );
    }
    processes.retain(|process| !own_sessions.contains(&process.session) && !is_server(process));
    processes
}

/// Whether the transcript has an entry after the byte offset `from` that does not match `noise`.
fn has_new_entry(path: &Path, from: u64, noise: &Option<Pattern>) -> bool {
    let read = || -> std::io::Result<bool> {
        let mut file = text_file::open(path)?;
        if file.metadata()?.len().checked_sub(from).is_none_or(|added| added > MAX_TRANSCRIPT_READ) {
            return Ok(true);
        }
        file.seek(SeekFrom::Start(from))?;
        let mut entries = BufReader::new(file.take(MAX_TRANSCRIPT_READ)).split(b'\n').map_while(Result::ok);
        Ok(entries.any(|entry| !entry.is_empty() && !finds(noise, &String::from_utf8_lossy(&entry))))
    };
    // The file has changed, so a failure to read it counts as progress.
    read().unwrap_or(true)
}
