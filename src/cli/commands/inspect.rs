//! `gt inspect`, which shows an agent's state and the evidence for it, or classifies a saved screen.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use bytesize::ByteSize;
use chrono::{DateTime, Utc};
use clap::Args;
use serde::Serialize;
use serde_json::json;

use super::events;
use crate::agent::delivery::queue;
use crate::agent::model::activity::{Activity, Repetition, Turn};
use crate::agent::model::conversation::Conversation;
use crate::agent::model::lookup;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::observe::usage::ResourceUsage;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::os::tmux::Capture;
use crate::os::{Mode, clock};
use crate::overview::chain::ago;
use crate::runtime::Runtime;
use crate::runtime::screen::{self, Input, ScreenReading, reset};
use crate::runtime::state::State;
use crate::town::text_file;
use crate::{address, text};

/// The arguments of `gt inspect`.
#[derive(Args)]
pub struct InspectArgs {
    /// The agent's name (NAME, RIG/NAME or deacon), or its tmux session's name
    #[arg(required_unless_present = "screen", conflicts_with_all = ["screen", "runtime", "title", "cursor"])]
    agent: Option<String>,
    /// How many of the agent's latest events to show
    #[arg(long, value_name = "N", default_value_t = 10)]
    last: u32,
    /// Shorten each piece of text to this many characters; 0 for no limit
    #[arg(long, value_name = "N", default_value_t = 200)]
    truncate: usize,
    /// Instead of an agent, classify a screen saved with `tmux capture-pane -e -p` (`-` for standard input); this
    /// needs no town
    #[arg(long, value_name = "FILE", requires = "runtime")]
    screen: Option<PathBuf>,
    /// With --screen: the agent CLI that drew the screen
    #[arg(long)]
    runtime: Option<String>,
    /// With --screen: the pane's title when the screen was saved
    #[arg(long, allow_hyphen_values = true)]
    title: Option<String>,
    /// With --screen: the cursor's column and row when the screen was saved, counted from 0
    #[arg(long, value_name = "X,Y", value_parser = parse_cursor)]
    cursor: Option<(usize, usize)>,
    #[command(flatten)]
    format: Json,
}

/// One row of the evidence for an agent's state.
#[derive(Serialize)]
struct Evidence {
    /// Where the evidence comes from, such as `process`, `hooks` or `screen`.
    source: &'static str,
    /// What that source shows, in words.
    says: String,
}

/// A file of the agent's run, such as its transcript or its log.
#[derive(Serialize)]
struct RunFile {
    path: PathBuf,
    size: u64,
    modified: DateTime<Utc>,
}

fn parse_cursor(given: &str) -> Result<(usize, usize), &'static str> {
    let position = given.split_once(',').and_then(|(x, y)| x.trim().parse().ok().zip(y.trim().parse().ok()));
    position.ok_or("give a column and a row, like 2,37")
}

pub fn run(args: InspectArgs, town_arg: &TownArg) -> Result<()> {
    match (&args.agent, args.screen.as_ref().zip(args.runtime.as_ref())) {
        (_, Some((file, runtime))) => {
            inspect_screen(&args, file, &Runtime::load(town_arg.town_if_any()?.as_ref(), runtime)?)
        }
        (agent, None) => inspect_agent(&args, &town_arg.context()?, agent.as_deref().unwrap_or_default()),
    }
}

impl InspectArgs {
    /// Shortens `text` to the length that `--truncate` allows.
    fn shorten(&self, text: &str) -> String {
        if self.truncate == 0 { text.into() } else { text::shorten(text, self.truncate) }
    }

    fn print(&self, heading: String, reset_at: Option<DateTime<Utc>>, evidence: &[Evidence]) {
        say!("{heading}");
        reset_at.inspect(|at| say!("The limit resets at {}.", output::local_time(*at)));
        say!("");
        table::print(&[], evidence.iter().map(|it| vec![cell(it.source), cell(&it.says)]));
    }
}

fn inspect_screen(args: &InspectArgs, file: &Path, runtime: &Runtime) -> Result<()> {
    let cells =
        text_file::read_named_file(file).with_context(|| format!("cannot read {}", file.display()))?;
    let capture = Capture { cells, title: args.title.clone().unwrap_or_default(), cursor: args.cursor };
    let reading = screen::read(&capture, &runtime.screen);
    let reset =
        (reading.state == State::RateLimited).then(|| reset::find(&reading.limit_notice, Utc::now(), None));
    let reset_at = reset.flatten().map(|reset| reset.at);
    let evidence = Vec::from_iter(
        screen_evidence(&reading).into_iter().map(|it| Evidence { says: args.shorten(&it.says), ..it }),
    );
    if args.format.json {
        return output::json(
            &json!({ "state": reading.state, "rule": reading.rule, "reset_at": reset_at, "evidence": evidence }),
        );
    }
    args.print(reading.state.to_string(), reset_at, &evidence);
    Ok(())
}

fn inspect_agent(args: &InspectArgs, context: &Context, given: &str) -> Result<()> {
    let agent = Observer::new(context).one_with_screen(&lookup::agent(context, given)?)?;
    let address = &agent.address;
    let state = agent.state();
    let conversation: Conversation = context.store.get_or_default(address)?;
    let mut evidence = evidence_of(context, &agent, &conversation)?;
    evidence.iter_mut().for_each(|it| it.says = args.shorten(&it.says));
    let mut events = context.store.events(Some(address), 0, args.last)?;
    for event in &mut events {
        event.reason = args.shorten(&event.reason);
        event.details.remove("last_lines");
    }
    let files = files_of(context, &agent, &conversation);
    let usage = context.store.get::<ResourceUsage>(address)?;
    let (source, rule) = match agent.as_cli_snapshot() {
        _ if state.is_stuck() => {
            ("patrol", Some(if state == State::Stalled { "no-progress" } else { "same-call" }))
        }
        Some(cli) => (cli.verdict.source, cli.verdict.rule.as_deref()),
        None => ("process", Some("process")),
    };
    if args.format.json {
        return output::json(&json!({
            "agent": address,
            "state": state,
            "rule": rule,
            "source": source,
            "reset_at": agent.reset_at(),
            "note": agent.note(),
            "pid": agent.pid(),
            "session_id": conversation.id,
            "evidence": evidence,
            "events": events,
            "files": files,
            "peak_rss_bytes": usage.as_ref().map(|usage| usage.peak_rss_bytes),
            "samples": context.store.samples(address)?,
        }));
    }
    args.print(
        format!("{address} {}. This is based on {}.", state.as_predicate(), describe_source(source)),
        agent.reset_at(),
        &evidence,
    );
    if let Some(usage) = usage {
        let now = usage.latest(&agent).map(|sample| {
            let cpu =
                sample.cpu_percent.map(|percent| format!(" and {percent}% of a core")).unwrap_or_default();
            format!("Its processes use {}{cpu}. ", ByteSize(sample.rss_bytes))
        });
        say!("\n{}Its peak memory use is {}.", now.unwrap_or_default(), ByteSize(usage.peak_rss_bytes));
    }
    if !files.is_empty() {
        say!("");
        let row = |file: &RunFile| {
            vec![cell(ByteSize(file.size)), cell(ago(file.modified)), cell(file.path.display())]
        };
        table::print(&["SIZE", "CHANGED", "FILE"], files.iter().map(row));
    }
    if !events.is_empty() {
        say!("");
    }
    for event in &events {
        say!("{}  {}", output::local_time(event.time), events::describe(event));
    }
    Ok(())
}

/// Describes the source of evidence that decided an agent's state.
fn describe_source(source: &str) -> String {
    match source {
        "process" => "a check of its process".into(),
        "status" => "the status file that its CLI writes".into(),
        "hooks" => "what its CLI's hooks reported".into(),
        "patrol" => "the Deacon's checks of its progress".into(),
        other => format!("its {other}"),
    }
}

fn evidence_of(
    context: &Context,
    agent: &AgentSnapshot,
    conversation: &Conversation,
) -> Result<Vec<Evidence>> {
    let now = clock::now();
    let process = match (agent.pid(), agent.living_run()) {
        (Some(pid), Some(run)) => format!("pid {pid}, up {}", text::duration_text(now.since(run.started))),
        (Some(pid), None) => format!("pid {pid}"),
        (None, _) => "not running".into(),
    };
    let mut all =
        vec![("process", Some(process)), ("note", agent.note().filter(|note| !note.contains("gt inspect")))];
    if let Some(CliSnapshot { activity, report, .. }) = agent.as_cli_snapshot() {
        all.push(("hooks", Some(describe_hooks(activity))));
        all.push((
            "status",
            report.as_ref().and_then(|report| report.state).map(|state| format!("it reports {state}")),
        ));
    }
    all.push(("session", conversation.id.clone()));
    let watch = agent.current_watch();
    let quiet = watch
        .and_then(|watch| watch.quiet.since)
        .zip(agent.definition.as_ref().and_then(|it| it.stall_after));
    let progress = |(since, limit)| {
        format!(
            "last seen {} ago; stall_after is {}",
            text::duration_text(now.since(since)),
            text::duration_text(limit)
        )
    };
    all.push(("progress", quiet.map(progress)));
    let tries = watch.and_then(|watch| watch.failure_series.as_ref()).filter(|problem| problem.tries > 0);
    all.push((
        "recovery",
        tries.map(|it| format!("{} after {}", text::count(it.tries as usize, "attempt"), it.kind)),
    ));
    let queued = queue::waiting(context, &agent.address)?.len();
    all.push(("queue", (queued > 0).then(|| format!("{} to be typed", text::count(queued, "nudge")))));

    let mut evidence =
        Vec::from_iter(all.into_iter().filter_map(|(source, says)| Some(Evidence { source, says: says? })));
    evidence.extend(
        agent.as_cli_snapshot().and_then(|cli| cli.screen.as_ref()).into_iter().flat_map(screen_evidence),
    );
    Ok(evidence)
}

/// Summarises what the agent CLI's hooks have reported.
fn describe_hooks(activity: &Activity) -> String {
    let Some(last) = activity.last_hook else { return "none has run".into() };
    let turn = match activity.turn {
        Turn::Over => "no turn open",
        Turn::Open => "a turn began",
        Turn::Asking => "an approval was asked for",
    };
    let mut facts = vec![turn.to_owned(), text::count(activity.tools_started as usize, "tool call")];
    facts.extend(activity.open_calls.last().map(|call| format!("{} is open", call.tool)));
    facts.extend(
        (activity.repeats.repetition() != Repetition::None)
            .then(|| format!("{} repeats", activity.repeats.tool)),
    );
    format!("{}; the last ran {}", facts.join(", "), ago(last.wall))
}

fn screen_evidence(reading: &ScreenReading) -> Vec<Evidence> {
    let rule = reading
        .rule
        .as_ref()
        .map_or("no rule matches".into(), |rule| format!("{} by the rule {rule}", reading.state));
    let input = match &reading.input {
        Input::Absent => "no input box",
        Input::Empty => "an empty input box",
        Input::Draft(_) => "a draft in the input box",
    };
    let words = Some(text::one_line(&reading.words)).filter(|words| !words.is_empty());
    let shown = words.map(|says| Evidence { source: "shows", says });
    [Evidence { source: "screen", says: format!("{rule}; {input}") }].into_iter().chain(shown).collect()
}

fn files_of(context: &Context, agent: &AgentSnapshot, conversation: &Conversation) -> Vec<RunFile> {
    let town = &context.town;
    let cli = agent.as_cli_snapshot();
    let log = agent
        .record
        .location()
        .filter(|location| location.mode == Mode::Degraded)
        .map(|location| town.direct().log_path(&location.session));
    let paths = [
        cli.and_then(|cli| cli.transcript(conversation)).or(conversation.transcript.clone()),
        cli.and_then(|cli| cli.subject.status_file.clone()),
        log,
        (agent.address == address::DEACON).then(|| town.heartbeat_file()),
    ];
    let describe = |path: PathBuf| {
        let file = path.metadata().ok()?;
        let since_epoch = file.modified().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?;
        Some(RunFile {
            size: file.len(),
            modified: DateTime::from_timestamp_millis(since_epoch.as_millis() as i64)?,
            path,
        })
    };
    paths.into_iter().flatten().filter_map(describe).collect()
}
