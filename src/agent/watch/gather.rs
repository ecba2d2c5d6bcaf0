//! Builds the plain snapshot that the watch decides on.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::address::DEACON;
use crate::agent::delivery::queue;
use crate::agent::delivery::typing::PendingPaste;
use crate::agent::model::activity::is_gts_own_wait;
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

/// More than this since the last look is no mere retry.
const TRANSCRIPT_READ: u64 = 4 << 20;

/// The running totals at the last look.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProgressCounters {
    run: String,
    at: Option<Moment>,
    transcript_length: Option<u64>,
    tools: BTreeMap<i32, Usage>,
}

impl Document for ProgressCounters {
    const KIND: &'static str = "meters";
    const IS_REBUILT: bool = true;
}

pub fn policy(context: &Context, agent: &AgentSnapshot, definition: &Definition) -> WatchPolicy {
    let settings = &context.config.settings;
    let view = agent.view();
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
        can_compact: view.is_some_and(|view| view.subject.runtime.input.compact.is_some()),
    }
}

pub fn input(
    context: &Context,
    observer: &Observer,
    agent: &AgentSnapshot,
    now: Moment,
) -> Result<WatchInput> {
    let state = agent.seen_state();
    let address = &agent.address;
    let mut seen = WatchInput {
        run: agent.run_name(),
        state,
        is_busy: state == State::Running,
        is_adopted: agent.is_adopted(),
        ..WatchInput::default()
    };
    if let Some(view) = agent.view() {
        add_view(&mut seen, view);
        seen.has_queue = !queue::waiting(context, address)?.is_empty()
            || context.store.get::<PendingPaste>(address)?.is_some();
        seen.has_unannounced_mail = queue::unannounced(context, address)?.is_some();
    }
    let can_stall = agent.definition.as_ref().is_some_and(|definition| definition.stall_after.is_some());
    if let Some(pid) = agent.pid().filter(|_| seen.is_busy && can_stall) {
        seen.signs = measure(context, observer.process_tree()?, agent, pid, now)?;
    }
    Ok(seen)
}

fn add_view(seen: &mut WatchInput, view: &CliSnapshot) {
    let activity = &view.activity;
    let screen = view.screen.as_ref();
    seen.detail = view.detail();
    seen.is_busy = seen.is_busy || view.is_busy();
    seen.keyboard = match screen.map(|screen| &screen.input) {
        None => Keyboard::None,
        Some(Input::Empty) => Keyboard::Free,
        Some(Input::Absent) if seen.detail == Detail::Looping => Keyboard::Free,
        Some(Input::Absent | Input::Draft(_)) => Keyboard::NotOurs,
    };
    seen.offers_trust =
        screen.is_some_and(|screen| screen.state == State::Dialog && screen.steps_to_choice.is_some());
    seen.reset = (seen.state == State::RateLimited).then(|| view.reset()).flatten();
    seen.turn = match screen.and_then(|screen| screen.last_message.as_ref()) {
        Some(message) if !activity.has_hooks() => crate::text::fingerprint(&message.replace(' ', "")),
        Some(_) | None => activity.prompts.to_string(),
    };
    seen.turns_done = activity.has_hooks().then_some(activity.turns_done);
    seen.tools_done = activity.tools_done;
    seen.repetition = activity.repeats.repetition();
}

fn measure(
    context: &Context,
    process_tree: &ProcessTree,
    agent: &AgentSnapshot,
    pid: i32,
    now: Moment,
) -> Result<ProgressSigns> {
    let view = agent.view();
    let address = &agent.address;
    let before = context
        .store
        .get::<ProgressCounters>(address)?
        .filter(|it| it.run == agent.run_name())
        .unwrap_or_default();
    let tools = tool_processes(process_tree, pid, view.filter(|_| agent.seen_state() != State::Running));
    let usage = BTreeMap::from_iter(tools.iter().map(|tool| (tool.pid, tool.usage())));
    let conversation: Conversation = context.store.get_or_default(address)?;
    let transcript = view.and_then(|view| view.transcript(&conversation));
    let transcript_length = transcript.as_ref().and_then(|path| Some(path.metadata().ok()?.len()));
    let transcript_grew = match (&transcript, view) {
        (Some(path), Some(view)) if transcript_length != before.transcript_length => {
            has_new_entry(path, before.transcript_length.unwrap_or(0), &view.subject.runtime.transcript.noise)
        }
        _ => false,
    };
    let signs = ProgressSigns {
        output: output::digest(context, agent).ok(),
        tokens: view.and_then(|view| view.screen.as_ref()).map_or(0, |screen| screen.tokens),
        transcript_grew,
        tools_are_busy: before.at.is_some_and(|at| stall::are_busy(&before.tools, &usage, now.since(at))),
        tool_is_open: view.is_some_and(|view| {
            if view.activity.has_hooks() { !view.activity.open_calls.is_empty() } else { !tools.is_empty() }
        }),
        is_in_gts_wait: tools.iter().any(|tool| tool.runs("gt") && is_gts_own_wait(tool.words())),
    };
    context.store.put(
        address,
        &ProgressCounters { run: agent.run_name(), at: Some(now), transcript_length, tools: usage },
    )?;
    Ok(signs)
}

/// A hung CLI still draws its spinner, so its own processes do not count. Its tools run in sessions
/// of their own. Every process of a plain command counts.
fn tool_processes<'a>(
    process_tree: &'a ProcessTree,
    pid: i32,
    view: Option<&CliSnapshot>,
) -> Vec<&'a ProcessInfo> {
    let mut members = process_tree.tree(pid);
    let Some(CliSnapshot { subject, .. }) = view else { return members };
    let is_server =
        |member: &ProcessInfo| finds(&subject.runtime.shared_processes, &member.words().join(" "));
    let cli = members.iter().find(|member| member.runs(&subject.runtime.program)).or(members.first());
    let own_sessions = [cli.and_then(|cli| cli.session), members.first().and_then(|root| root.session)];
    // Without our flags, its tools may run below a server that another session started.
    if !view.is_some_and(|view| view.activity.has_hooks()) {
        members.extend(
            process_tree
                .everyone()
                .filter(|it| is_server(it))
                .flat_map(|server| process_tree.tree(server.pid)),
        );
    }
    members.retain(|member| !own_sessions.contains(&member.session) && !is_server(member));
    members
}

fn has_new_entry(path: &Path, from: u64, noise: &Option<Pattern>) -> bool {
    let read = || -> std::io::Result<bool> {
        let mut file = text_file::open(path)?;
        if file.metadata()?.len().checked_sub(from).is_none_or(|added| added > TRANSCRIPT_READ) {
            return Ok(true);
        }
        file.seek(SeekFrom::Start(from))?;
        let mut entries = BufReader::new(file.take(TRANSCRIPT_READ)).split(b'\n').map_while(Result::ok);
        Ok(entries.any(|entry| !entry.is_empty() && !finds(noise, &String::from_utf8_lossy(&entry))))
    };
    // It has changed, and we cannot tell how.
    read().unwrap_or(true)
}
