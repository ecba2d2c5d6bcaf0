//! `gt events`, which prints the town's event log or a summary of a period.

mod narrator;

use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Utc};
use clap::Args;

use self::narrator::Narrator;
use crate::agent::model::lookup;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::since;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::store::events::Event;
use crate::text;

/// How often `--follow` polls for new events or log lines.
pub const FOLLOW_EVERY: Duration = Duration::from_millis(200);
/// How many of an agent's last output lines are printed under an event.
const OUTPUT_LINES_SHOWN: usize = 5;
const DEFAULT_COUNT: u32 = 50;

/// The arguments of `gt events`.
#[derive(Args)]
pub struct EventsArgs {
    /// Keep printing new events
    #[arg(short, long)]
    follow: bool,
    /// How many of the latest events to print [default: 50, or all with --json or --since]
    #[arg(short = 'n', long = "lines", value_name = "N")]
    count: Option<u32>,
    /// Print a readable summary of the period since WHEN: a duration such as 8h, or a time such as 22:00 or
    /// "2027-01-15 22:00"
    #[arg(long, value_name = "WHEN", value_parser = since::parse)]
    since: Option<DateTime<Utc>>,
    /// Show only the events about this agent
    #[arg(long)]
    agent: Option<String>,
    #[command(flatten)]
    format: Json,
}

pub fn run(args: EventsArgs, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    let agent = args.agent.map(|given| agent_with_events(&context, given)).transpose()?;
    let mut last_id = context.store.events(None, 0, 1)?.pop().map_or(0, |event| event.id);
    let defaults_to_all = args.format.json || args.since.is_some();
    let count = args.count.unwrap_or(if defaults_to_all { u32::MAX } else { DEFAULT_COUNT });
    let mut events = match args.since {
        Some(since) => context.store.events_since(agent.as_deref(), since, count)?,
        None => context.store.events(agent.as_deref(), 0, count)?,
    };
    let story_start = args.since.filter(|_| !args.format.json);
    let mut narrator =
        story_start.map(|since| Narrator::begin(&context, since, &events, agent.as_deref())).transpose()?;
    if events.is_empty() && count > 0 && !args.follow && !defaults_to_all {
        say!("No events yet.");
    }
    let mut is_first_batch = true;
    loop {
        last_id = events.iter().map(|event| event.id).fold(last_id, i64::max);
        match &mut narrator {
            Some(_) if is_first_batch => {}
            Some(narrator) => narrator.add(&events)?,
            None if args.format.json => {
                events.iter().try_for_each(|event| serde_json::to_string(event).map(output::raw_line))?
            }
            None => events.iter().for_each(print),
        }
        if !args.follow || output::is_closed() {
            return narrator.map_or(Ok(()), Narrator::end);
        }
        is_first_batch = false;
        std::thread::sleep(FOLLOW_EVERY);
        events = context.store.events(agent.as_deref(), last_id, u32::MAX)?;
    }
}

/// Resolves the name given to `--agent`. An agent that has been removed is accepted too, because its events are kept.
fn agent_with_events(context: &Context, given: String) -> Result<String> {
    lookup::agent_or_boot(context, &given).or_else(|unknown| {
        if context.store.events(Some(&given), 0, 1)?.is_empty() { Err(unknown) } else { Ok(given) }
    })
}

/// Prints an event with its time, followed by any output lines that it recorded.
pub fn print(event: &Event) {
    say!("{}  {}", output::local_time(event.time), describe(event));
    let lines = event.last_lines();
    for line in &lines[lines.len().saturating_sub(OUTPUT_LINES_SHOWN)..] {
        say!("{:21}| {}", "", text::shorten(line, 160));
    }
}

/// Formats an event's kind, agent and reason as one line.
pub fn describe(event: &Event) -> String {
    let outcome = event
        .details
        .get("outcome")
        .and_then(|outcome| outcome.as_str())
        .filter(|_| event.kind == "agent.turn_ended");
    let outcome = outcome
        .filter(|outcome| *outcome != "done")
        .map(|outcome| format!("({outcome}) "))
        .unwrap_or_default();
    format!(
        "{:<20} {:<8} {outcome}{}",
        event.kind,
        event.agent.as_deref().unwrap_or("-"),
        text::one_line(&event.reason)
    )
}
