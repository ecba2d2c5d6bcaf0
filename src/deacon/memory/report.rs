//! The report on an agent that has passed its memory limit. It may be published as a GitHub issue, so it holds only
//! figures and the names of programs.

use std::cmp::Reverse;

use bytesize::ByteSize;
use chrono::{SecondsFormat, Utc};

use super::Measurement;
use crate::address::session_of;
use crate::store::samples::UsageSample;
use crate::text;

const PROCESSES_LISTED: usize = 50;

/// A memory report, ready to be saved as a file or filed as an issue.
pub struct MemoryReport {
    pub file_name: String,
    pub title: String,
    /// The text of the report, in Markdown.
    pub body: String,
}

impl MemoryReport {
    pub(super) fn of(measured: &Measurement, samples: &[UsageSample], is_stopped: bool) -> MemoryReport {
        let address = &measured.agent.address;
        let fate = if is_stopped { "It was stopped" } else { "It was left running" };
        let mut lines = vec![
            format!("The agent {}. {fate}.", measured.describe_excess()),
            "\n## Timeline\n\n| Time | RSS | CPU |\n|---|--:|--:|".into(),
        ];
        lines.extend(samples.iter().map(|UsageSample { time, rss_bytes, cpu_percent }| {
            let cpu = cpu_percent.map_or("-".into(), |percent| format!("{percent}%"));
            format!(
                "| {} | {} | {cpu} |",
                time.to_rfc3339_opts(SecondsFormat::Secs, true),
                ByteSize(*rss_bytes)
            )
        }));
        let mut processes = measured.processes.clone();
        processes.sort_by_key(|process| Reverse(process.rss));
        lines.push(
            "\n## Processes\n\n| PID | Parent | Program | RSS | CPU time |\n|--:|--:|---|--:|--:|".into(),
        );
        lines.extend(processes.iter().take(PROCESSES_LISTED).map(|process| {
            let name = bare_name(&process.name);
            let cpu = std::time::Duration::from_millis(process.cpu_ms());
            format!(
                "| {} | {} | `{name}` | {} | {} |",
                process.pid,
                process.parent,
                ByteSize(process.rss),
                text::duration_text(cpu)
            )
        }));
        if processes.len() > PROCESSES_LISTED {
            lines.push(format!("\nThese are the largest of {}.", processes.len()));
        }
        MemoryReport {
            file_name: format!(
                "memory-{}-{}.md",
                session_of(address),
                Utc::now().format("%Y-%m-%dT%H-%M-%S%.3fZ")
            ),
            title: format!("gt: {address} passed its memory limit of {}", ByteSize(measured.limit)),
            body: lines.join("\n") + "\n",
        }
    }
}

/// The first plain word of a process's name. A program may rename itself after its command line, which must not be
/// published.
fn bare_name(name: &str) -> &str {
    let is_plain = |character: char| character.is_ascii_alphanumeric() || "._+-".contains(character);
    name.split(|character| !is_plain(character)).next().filter(|word| !word.is_empty()).unwrap_or("?")
}
