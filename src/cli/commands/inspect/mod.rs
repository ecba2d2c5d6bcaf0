//! `gt inspect`, which shows an agent's state and the evidence for it, or classifies a saved screen.

mod evidence;
mod save;

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use bytesize::ByteSize;
use chrono::{DateTime, Utc};
use clap::Args;
use serde_json::json;

use self::evidence::{Evidence, RunFile, describe_source, evidence_of, files_of, screen_evidence};
use super::events;
use crate::address::OVERSEER;
use crate::agent::model::caller::Caller;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::lookup;
use crate::agent::model::turns::TurnEnd;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::resources::ResourceUsage;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::remote;
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::fleet::remote_command::{RemoteCommand, RemoteWorker};
use crate::os::tmux::Capture;
use crate::overview::chain::ago;
use crate::runtime::Runtime;
use crate::runtime::screen::{self, ScreenPart, reset};
use crate::runtime::state::State;
use crate::text;
use crate::town::text_file;

/// The arguments of `gt inspect`.
#[derive(Args)]
pub struct InspectArgs {
    /// The agent's name (NAME, RIG/NAME or deacon), or its tmux session's name
    #[arg(required_unless_present = "screen", conflicts_with_all = ["runtime", "title", "cursor"])]
    agent: Option<String>,
    /// How many of the agent's latest events to show
    #[arg(long, value_name = "N", default_value_t = 10)]
    last: u32,
    /// Shorten each piece of text to this many characters; 0 for no limit
    #[arg(long, value_name = "N", default_value_t = 200)]
    truncate: usize,
    /// Write the files that a bug report needs to a new folder [default: gt-report-AGENT-TIME]
    #[arg(long, value_name = "FOLDER", conflicts_with = "screen", num_args = 0..=1)]
    save: Option<Option<PathBuf>>,
    /// Classify the agent's screen, and show how it was cut. Instead of an agent, give a FILE that was saved with
    /// `tmux capture-pane -e -p` (`-` for standard input); that needs no town
    #[arg(long, value_name = "FILE", num_args = 0..=1)]
    screen: Option<Option<PathBuf>>,
    /// With a screen's FILE: the agent CLI that drew the screen
    #[arg(long)]
    runtime: Option<String>,
    /// With a screen's FILE: the pane's title when the screen was saved
    #[arg(long, allow_hyphen_values = true)]
    title: Option<String>,
    /// With a screen's FILE: the cursor's column and row when the screen was saved, counted from 0
    #[arg(long, value_name = "X,Y", value_parser = parse_cursor)]
    cursor: Option<(usize, usize)>,
    #[command(flatten)]
    format: Json,
}

fn parse_cursor(given: &str) -> Result<(usize, usize), &'static str> {
    let position = given.split_once(',').and_then(|(x, y)| x.trim().parse().ok().zip(y.trim().parse().ok()));
    position.ok_or("give a column and a row, like 2,37")
}

pub fn run(args: InspectArgs, town_arg: &TownArg) -> Result<()> {
    match (&args.agent, &args.screen, &args.runtime) {
        (Some(agent), None | Some(None), _) => {
            let context = town_arg.context()?;
            match RemoteWorker::find(&context, agent)? {
                Some(worker) => inspect_on_host(&args, &context, &worker),
                None if args.screen.is_some() => inspect_live_screen(&args, &context, agent),
                None => inspect_agent(&args, &context, agent),
            }
        }
        (None, Some(Some(file)), Some(runtime)) => {
            let runtime = Runtime::load(town_arg.town_if_any()?.as_ref(), runtime)?;
            let cells = text_file::read_named_file(file)
                .with_context(|| format!("cannot read {}", file.display()))?;
            let capture =
                Capture { cells, title: args.title.clone().unwrap_or_default(), cursor: args.cursor };
            inspect_screen(&args, &capture, &runtime)
        }
        _ => bail!(
            "use `gt inspect AGENT --screen` for a live screen, or `gt inspect --screen FILE --runtime NAME` for a \
             saved one"
        ),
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

fn inspect_on_host(args: &InspectArgs, context: &Context, worker: &RemoteWorker) -> Result<()> {
    let RemoteWorker { address, holder } = worker;
    ensure!(
        args.save.is_none(),
        "the files of {address} are on the host {}, so use --save there",
        holder.host
    );
    let command =
        RemoteCommand::Inspect { last: args.last, truncate: args.truncate, screen: args.screen.is_some() };
    remote::run(context, worker, command, OVERSEER, args.format.json)?;
    if !args.format.json {
        say!("\nAll this is from the host {}.", holder.host);
    }
    Ok(())
}

fn inspect_live_screen(args: &InspectArgs, context: &Context, given: &str) -> Result<()> {
    let agent = Observer::new(context).one_with_screen(&lookup::agent(context, given)?)?;
    let shown = agent.as_cli_snapshot().and_then(|cli| Some((cli.capture.as_ref()?, &cli.subject.runtime)));
    let (capture, runtime) =
        shown.with_context(|| format!("{} is not an agent CLI that is running in tmux", agent.address))?;
    inspect_screen(args, capture, runtime)
}

fn inspect_screen(args: &InspectArgs, capture: &Capture, runtime: &Runtime) -> Result<()> {
    let reading = screen::read(capture, &runtime.screen);
    let reset =
        (reading.state == State::RateLimited).then(|| reset::find(&reading.limit_notice, Utc::now(), None));
    let reset_at = reset.flatten().map(|reset| reset.at);
    let evidence = Vec::from_iter(
        screen_evidence(&reading).into_iter().map(|it| Evidence { says: args.shorten(&it.says), ..it }),
    );
    let parts = screen::parts(capture, &runtime.screen);
    let parts = Vec::from_iter(parts.into_iter().map(|it| ScreenPart { text: args.shorten(&it.text), ..it }));
    if args.format.json {
        return output::json(&json!({
            "state": reading.state,
            "rule": reading.rule,
            "reset_at": reset_at,
            "evidence": evidence,
            "parts": parts,
        }));
    }
    args.print(reading.state.to_string(), reset_at, &evidence);
    say!("");
    table::print(&["PART", "TEXT"], parts.iter().map(|part| vec![cell(part.kind), cell(&part.text)]));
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
    let mut report = json!({
        "agent": address,
        "state": state,
        "rule": rule,
        "source": source,
        "reset_at": agent.reset_at(),
        "note": agent.note(),
        "pid": agent.pid(),
        "session_id": conversation.id,
        "last_turn": agent.last_turn.as_ref().map(TurnEnd::to_json),
        "evidence": evidence,
        "events": events,
        "files": files,
        "peak_rss_bytes": usage.as_ref().map(|usage| usage.peak_rss_bytes),
        "samples": context.store.samples(address)?,
    });
    if let Some(folder) = &args.save {
        // A role may run `gt inspect` without an approval, which must not let it write wherever it likes.
        Caller::find(&context.town).check_not_agent_cli(&context.town)?;
        let folder = save::write_report(context, &agent, &conversation, &report, folder.as_deref())?;
        if !args.format.json {
            say!("Saved the report in {}.", folder.display());
            say!("It holds part of the agent's conversation. Read it before you share it.");
            return Ok(());
        }
        report["saved_in"] = folder.to_string_lossy().into();
    }
    if args.format.json {
        return output::json(&report);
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
