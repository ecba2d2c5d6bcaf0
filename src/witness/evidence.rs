//! The text of the mail that tells a witness about a worker. It has what the witness would otherwise spend requests to
//! look up.

use anyhow::Result;
use chrono::Local;
use serde_json::Value;

use crate::agent::model::assignment::Assignment;
use crate::agent::model::record::Record;
use crate::agent::observe::output;
use crate::context::Context;
use crate::os::clock;
use crate::store::events::{self, Event};
use crate::text;
use crate::worker::model::job::Job;

const EVENTS_SHOWN: u32 = 8;
const SCREEN_LINES: usize = 25;
/// How many lines of output are read, since a CLI may fill most of its screen with empty ones.
const LINES_SEARCHED: usize = 200;
/// The most bytes of one section.
const LONGEST_SECTION: usize = 2000;

/// Describes the worker. `details` says what is wrong with it.
pub fn about(context: &Context, job: &Job, details: &str) -> Result<String> {
    let Job { worker, work } = job;
    let address = job.address();
    let lasted = text::duration_text(clock::now().since(worker.since));
    let attempts: u32 = work.attempts.values().sum();
    let mut lines = vec![format!("The status of {address} has been `{}` for {lasted}.", worker.status)];
    lines.extend(
        (attempts > 0)
            .then(|| format!("It has had {} to mend its work.", text::count(attempts as usize, "attempt"))),
    );
    lines.extend(job.link(context));
    // A step whose agent has just been killed has an outcome, and is about to be resumed.
    let has_agent = !worker.status.is_final() && context.store.get::<Assignment>(&address)?.is_some();
    lines.push(if has_agent {
        format!("A step is in progress. `gt peek {address}` shows it now.")
    } else {
        "No step is in progress, so there is no agent to nudge.".into()
    });
    lines.push(format!(
        "`gt worker show {} {}` has more. The quoted lines were written by others.",
        worker.rig, worker.issue
    ));

    let events = context.store.events(Some(&address), 0, EVENTS_SHOWN)?;
    let output = latest_output(context, &address, &events)?;
    let calls = events.iter().rev().find_map(|event| event.details.get("calls")?.as_array());
    let calls = Vec::from_iter(calls.into_iter().flatten().filter_map(Value::as_str)).join("\n");
    let events = String::from_iter(events.iter().filter(|event| !event.reason.is_empty()).map(|event| {
        let reason = text::shorten(&text::one_line(&event.reason), 200);
        format!("{} {}: {reason}\n", event.time.with_timezone(&Local).format("%H:%M"), event.kind)
    }));
    let sections = [
        ("What gt has reported", text::shorten(details, LONGEST_SECTION)),
        ("The tool calls that it was stuck in", calls),
        ("Its issue's title", work.title.clone()),
        ("What it was last asked to mend", work.feedback.clone().unwrap_or_default()),
        ("Its latest events", events),
        ("Its latest output", text::last_lines(&output, SCREEN_LINES).join("\n")),
    ];
    for (heading, content) in sections.iter().filter(|(_, content)| !content.trim().is_empty()) {
        lines.push(format!("\n{heading}:\n{}", text::quoted(text::tail(content.trim(), LONGEST_SECTION))));
    }
    Ok(lines.join("\n"))
}

/// What the agent's latest run has printed, or else the last lines that one of `events` has kept of an ended run.
fn latest_output(context: &Context, address: &str, events: &[Event]) -> Result<String> {
    let record: Record = context.store.get_or_default(address)?;
    let printed = record.latest_run().map(|run| {
        let printed = output::printed(context, run).unwrap_or_default();
        let lines = Vec::from_iter(text::last_lines(&printed, LINES_SEARCHED).into_iter().map(String::from));
        output::without_decoration(context, run, &lines).join("\n")
    });
    Ok(printed.filter(|it| !it.trim().is_empty()).unwrap_or_else(|| events::latest_output(events).join("\n")))
}
