//! Telling stuck from thinking. Pure.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::agent::rules::progress::OutputDigest;
use crate::os::moment::Moment;
use crate::os::process_list::Usage;

/// Something that blinks shows the same few pictures in turn.
const OUTPUTS_KEPT: usize = 4;
/// A process that only wakes now and then to look stays below these.
const BUSY_CPU_PERCENT: u64 = 2;
const BUSY_CPU_MS: u64 = 30;
const BUSY_BYTES_READ_PER_MS: u64 = 64;

/// The signs of progress, as one look found them.
#[derive(Clone, Debug, Default)]
pub struct ProgressSigns {
    /// Its output and its count of tool calls. `None` if they could not be read.
    pub output: Option<OutputDigest>,
    pub tokens: u64,
    pub transcript_grew: bool,
    pub tools_are_busy: bool,
    pub tool_is_open: bool,
    pub is_in_gts_wait: bool,
}

/// A spell without progress.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct QuietPeriod {
    pub since: Option<Moment>,
    /// The first look that found the spell long enough.
    suspected: Option<Moment>,
    outputs: Vec<OutputDigest>,
    tokens: u64,
}

impl QuietPeriod {
    /// For a look at an agent that should be working. Says whether it has made progress since the last.
    pub fn note(&mut self, signs: &ProgressSigns, now: Moment) -> bool {
        let is_new =
            |output: &&OutputDigest| self.outputs.iter().all(|earlier| output.has_moved_since(earlier));
        let new_output = signs.output.as_ref().filter(is_new);
        let has_moved = new_output.is_some()
            || signs.tokens > self.tokens
            || signs.transcript_grew
            || signs.tools_are_busy;
        let is_first = self.since.is_none();
        if has_moved || is_first || signs.is_in_gts_wait || signs.output.is_none() {
            self.since = Some(now);
            self.suspected = None;
            self.tokens = signs.tokens;
        }
        self.outputs.extend(new_output.cloned());
        self.outputs.drain(..self.outputs.len().saturating_sub(OUTPUTS_KEPT));
        has_moved && !is_first
    }

    /// True from the second of two looks, a fifth of `stall_after` apart, that find the spell long enough.
    pub fn is_stall(&mut self, signs: &ProgressSigns, stall_after: Duration, now: Moment) -> bool {
        let allowed = if signs.tool_is_open { stall_after * 2 } else { stall_after };
        if self.since.is_none_or(|since| now.since(since) < allowed) {
            self.suspected = None;
            return false;
        }
        now.since(*self.suspected.get_or_insert(now)) >= stall_after / 5
    }
}

pub fn are_busy(before: &BTreeMap<i32, Usage>, now: &BTreeMap<i32, Usage>, elapsed: Duration) -> bool {
    let elapsed_ms = elapsed.as_millis() as u64;
    let cpu_needed = BUSY_CPU_MS.max(elapsed_ms * BUSY_CPU_PERCENT / 100);
    let read_needed = BUSY_BYTES_READ_PER_MS * elapsed_ms.max(1000);
    now.iter().any(|(pid, usage)| match before.get(pid) {
        Some(earlier) => {
            usage.cpu_ms.saturating_sub(earlier.cpu_ms) >= cpu_needed
                || usage.read.saturating_sub(earlier.read) >= read_needed
                || usage.written > earlier.written
        }
        // Starting takes some reading and writing, as for a status line's script.
        None => usage.cpu_ms >= cpu_needed,
    })
}
