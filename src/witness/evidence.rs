//! The text of the mail that tells a witness about a worker. It has what the witness would otherwise spend requests to
//! look up.

use anyhow::Result;
use chrono::Local;

use crate::agent::model::assignment;
use crate::agent::model::record::Record;
use crate::agent::observe::output;
use crate::context::Context;
use crate::os::clock;
use crate::text;
use crate::worker::model::job::Job;

const EVENTS_SHOWN: u32 = 8;
const SCREEN_LINES: usize = 25;
/// The most bytes of one section.
const LONGEST_SECTION: usize = 2000;

/// Describes the worker. `details` says what is wrong with it.
pub fn about(context: &Context, job: &Job, details: &str) -> Result<String> {
    let Job { worker, work } = job;
    let address = job.address();
    let lasted = text::duration_text(clock::now().since(worker.since));
    let attempts: u32 = work.attempts.values().sum();
    let mut lines = vec![format!(
        "{address} has been {} for {lasted}, after {} to mend its work.",
        worker.status,
        text::count(attempts as usize, "attempt")
    )];
    lines.extend(job.link(context));
    lines.push(match assignment::open(context, &address)? {
        Some(_) => format!("A step is in progress. `gt peek {address}` shows it now."),
        None => "No step is in progress, so there is no agent to nudge.".into(),
    });
    lines.push(format!(
        "`gt worker show {} {}` has more. The quoted lines were written by others.",
        worker.rig, worker.issue
    ));

    let events = context.store.events(Some(&address), 0, EVENTS_SHOWN)?;
    let events = String::from_iter(events.iter().map(|event| {
        let reason = text::shorten(&text::one_line(&event.reason), 200);
        format!("{} {}: {reason}\n", event.time.with_timezone(&Local).format("%H:%M"), event.kind)
    }));
    let record: Record = context.store.get_or_default(&address).unwrap_or_default();
    let printed = record.latest_run().and_then(|run| output::printed(context, run).ok()).unwrap_or_default();
    let sections = [
        ("What is wrong", text::shorten(details, LONGEST_SECTION)),
        ("Its issue's title", work.title.clone()),
        ("What it was last asked to mend", work.feedback.clone().unwrap_or_default()),
        ("Its latest events", events),
        ("Its latest output", text::last_lines(&printed, SCREEN_LINES).join("\n")),
    ];
    for (heading, content) in sections.iter().filter(|(_, content)| !content.trim().is_empty()) {
        lines.push(format!("\n{heading}:\n{}", text::quoted(text::tail(content.trim(), LONGEST_SECTION))));
    }
    Ok(lines.join("\n"))
}
