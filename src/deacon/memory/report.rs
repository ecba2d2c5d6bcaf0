//! The memory report. It may be published, so it holds figures and programs' names, and nothing else.

use std::cmp::Reverse;

use bytesize::ByteSize;
use chrono::{SecondsFormat, Utc};

use super::Measurement;
use crate::address::session_of;
use crate::store::samples::UsageSample;
use crate::text;

const PROCESSES_LISTED: usize = 50;

pub struct MemoryReport {
    pub file_name: String,
    pub title: String,
    /// Markdown.
    pub body: String,
}

impl MemoryReport {
    pub(super) fn of(measured: &Measurement, samples: &[UsageSample], is_stopped: bool) -> MemoryReport {
        let address = &measured.agent.address;
        let fate = if is_stopped { "It was stopped" } else { "It was left running" };
        let mut lines = vec![
            format!("The agent {}. {fate}.", measured.excess()),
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
        let mut members = measured.members.clone();
        members.sort_by_key(|member| Reverse(member.rss));
        lines.push(
            "\n## Processes\n\n| PID | Parent | Program | RSS | CPU time |\n|--:|--:|---|--:|--:|".into(),
        );
        lines.extend(members.iter().take(PROCESSES_LISTED).map(|member| {
            let name = bare_name(&member.name);
            let cpu = std::time::Duration::from_millis(member.cpu_ms());
            format!(
                "| {} | {} | `{name}` | {} | {} |",
                member.pid,
                member.parent,
                ByteSize(member.rss),
                text::span(cpu)
            )
        }));
        if members.len() > PROCESSES_LISTED {
            lines.push(format!("\nThese are the largest of {}.", members.len()));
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

/// A program may rename itself after its command line.
fn bare_name(name: &str) -> &str {
    let is_plain = |character: char| character.is_ascii_alphanumeric() || "._+-".contains(character);
    name.split(|character| !is_plain(character)).next().filter(|word| !word.is_empty()).unwrap_or("?")
}
