//! A running summary of the patrol's cycles, which a handoff of the Deacon passes to its successor.

use anyhow::Result;
use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};

use super::heartbeat;
use crate::address::DEACON;
use crate::context::Context;
use crate::store::Document;

const PROBLEMS_KEPT: usize = 20;

/// The summary of the cycles since the last handoff.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Digest {
    cycles: u64,
    /// When the first of those cycles was recorded.
    since: Option<DateTime<Utc>>,
    /// Each problem, with the number of cycles that saw it. The most recently seen is last.
    #[serde(rename = "troubles")]
    problems: Vec<(String, u64)>,
}

impl Document for Digest {
    const KIND: &'static str = "digest";
    const IS_REBUILT: bool = true;
}

/// Adds one cycle, and the problems that it saw, to the digest.
pub fn note_cycle(context: &Context, problems: &[String]) -> Result<()> {
    context.store.update(DEACON, |digest: &mut Digest| {
        digest.cycles += 1;
        digest.since.get_or_insert_with(Utc::now);
        for problem in problems.iter().take(PROBLEMS_KEPT) {
            let known = digest.problems.iter().position(|(known, _)| known == problem);
            let times = known.map_or(0, |index| digest.problems.remove(index).1);
            digest.problems.push((problem.clone(), times + 1));
        }
        digest.problems.drain(..digest.problems.len().saturating_sub(PROBLEMS_KEPT));
        Ok(())
    })
}

/// Returns the digest as text, and starts an empty one.
pub fn take(context: &Context) -> Result<String> {
    let digest: Digest = context.store.update(DEACON, |digest| Ok(std::mem::take(digest)))?;
    let time = |time: DateTime<Utc>| time.to_rfc3339_opts(SecondsFormat::Secs, true);
    let mut lines = vec!["Patrol digest".to_owned()];
    lines.push(match digest.since {
        Some(since) => format!("- cycles since {}: {}", time(since), digest.cycles),
        None => "- no cycle has been recorded since the last handoff".into(),
    });
    lines.extend(heartbeat::read(&context.town).map(|file| {
        let heartbeat::Heartbeat { timestamp, cycle, last_action, .. } = file.content;
        format!("- last beat: cycle {cycle} at {} ({last_action})", time(timestamp))
    }));
    lines.extend(digest.problems.iter().map(|(problem, cycles)| format!("- {problem} (cycles: {cycles})")));
    Ok(lines.join("\n"))
}
