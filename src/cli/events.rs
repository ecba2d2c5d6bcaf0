//! `gt events`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::Place;
use super::input::Json;
use super::output::{self, say};
use crate::agent::address;
use crate::context::Context;
use crate::store::events::Event;
use crate::text;

pub const FOLLOW_EVERY: Duration = Duration::from_millis(200);
const EVIDENCE_SHOWN: usize = 5;
const DEFAULT_COUNT: u32 = 50;

#[derive(Args)]
pub struct Events {
    /// Keep printing new events
    #[arg(short, long)]
    follow: bool,
    /// How many of the latest to print [default: 50, or all with --json]
    #[arg(short = 'n', long = "lines", value_name = "N")]
    count: Option<u32>,
    /// Only those about this agent
    #[arg(long)]
    agent: Option<String>,
    #[command(flatten)]
    format: Json,
}

pub fn run(args: Events, place: &Place) -> Result<()> {
    let context = place.context()?;
    let agent = args.agent.map(|given| agent_with_events(&context, given)).transpose()?;
    let mut last = context.store.events(None, 0, 1)?.pop().map_or(0, |event| event.id);
    let count = args.count.unwrap_or(if args.format.json { u32::MAX } else { DEFAULT_COUNT });
    let mut events = context.store.events(agent.as_deref(), 0, count)?;
    if events.is_empty() && count > 0 && !args.follow && !args.format.json {
        say!("No events yet.");
    }
    loop {
        for event in &events {
            last = last.max(event.id);
            if args.format.json { output::raw_line(serde_json::to_string(event)?) } else { print(event) }
        }
        if !args.follow || output::is_closed() {
            return Ok(());
        }
        std::thread::sleep(FOLLOW_EVERY);
        events = context.store.events(agent.as_deref(), last, u32::MAX)?;
    }
}

/// An agent that has been removed still has its history.
fn agent_with_events(context: &Context, given: String) -> Result<String> {
    address::agent_or_boot(context, &given).or_else(|unknown| {
        if context.store.events(Some(&given), 0, 1)?.is_empty() { Err(unknown) } else { Ok(given) }
    })
}

pub fn print(event: &Event) {
    say!("{}  {}", output::local_time(event.time), describe(event));
    let lines =
        event.details.get("last_lines").and_then(|lines| lines.as_array()).map_or(&[][..], Vec::as_slice);
    for line in lines[lines.len().saturating_sub(EVIDENCE_SHOWN)..].iter().filter_map(|line| line.as_str()) {
        say!("{:21}| {}", "", text::shorten(line, 160));
    }
}

pub fn describe(event: &Event) -> String {
    format!(
        "{:<20} {:<8} {}",
        event.kind,
        event.agent.as_deref().unwrap_or("-"),
        text::one_line(&event.reason)
    )
}
