//! A running summary of the patrols, which the Deacon's handoff carries to its successor.

use anyhow::Result;
use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};

use super::heartbeat;
use crate::address::DEACON;
use crate::context::Context;
use crate::store::Document;

const TROUBLES_KEPT: usize = 20;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Digest {
    cycles: u64,
    since: Option<DateTime<Utc>>,
    /// Each with the number of cycles that saw it; the latest last.
    troubles: Vec<(String, u64)>,
}

impl Document for Digest {
    const KIND: &'static str = "digest";
    const IS_REBUILT: bool = true;
}

pub fn note_cycle(context: &Context, troubles: &[String]) -> Result<()> {
    context.store.update(DEACON, |digest: &mut Digest| {
        digest.cycles += 1;
        digest.since.get_or_insert_with(Utc::now);
        for trouble in troubles.iter().take(TROUBLES_KEPT) {
            let known = digest.troubles.iter().position(|(known, _)| known == trouble);
            let times = known.map_or(0, |index| digest.troubles.remove(index).1);
            digest.troubles.push((trouble.clone(), times + 1));
        }
        digest.troubles.drain(..digest.troubles.len().saturating_sub(TROUBLES_KEPT));
        Ok(())
    })
}

/// The digest as text. The next one starts from nothing.
pub fn take(context: &Context) -> Result<String> {
    let digest: Digest = context.store.update(DEACON, |digest| Ok(std::mem::take(digest)))?;
    let time = |time: DateTime<Utc>| time.to_rfc3339_opts(SecondsFormat::Secs, true);
    let mut lines = vec!["Patrol digest".to_owned()];
    lines.push(match digest.since {
        Some(since) => format!("- cycles since {}: {}", time(since), digest.cycles),
        None => "- no cycle has been recorded since the last handoff".into(),
    });
    lines.extend(heartbeat::read(&context.town).map(|beat| {
        let heartbeat::Heartbeat { timestamp, cycle, last_action, .. } = beat.content;
        format!("- last beat: cycle {cycle} at {} ({last_action})", time(timestamp))
    }));
    lines.extend(digest.troubles.iter().map(|(trouble, cycles)| format!("- {trouble} (cycles: {cycles})")));
    Ok(lines.join("\n"))
}
