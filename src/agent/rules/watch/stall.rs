//! Distinguishing an agent that has stalled from one that is thinking. This module does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::agent::rules::progress::OutputDigest;
use crate::os::moment::Moment;
use crate::os::process_list::Usage;

/// How many recent outputs are remembered. Something that blinks shows the same few in turn, and is not progress.
const OUTPUTS_KEPT: usize = 4;
/// The share of one core that makes a process busy. A process that only wakes now and then to poll stays below this and
/// the next two thresholds.
const BUSY_CPU_PERCENT: u64 = 2;
/// The least CPU time that makes a process busy, however close together two checks are.
const BUSY_CPU_MS: u64 = 30;
/// The rate of reading that makes a process busy.
const BUSY_BYTES_READ_PER_MS: u64 = 64;

/// The signs of progress that one check found.
#[derive(Clone, Debug, Default)]
pub struct ProgressSigns {
    /// A digest of the agent's output and its count of tool calls. `None` if they could not be read.
    pub output: Option<OutputDigest>,
    /// The token count on the screen.
    pub tokens: u64,
    pub transcript_grew: bool,
    /// Whether a tool's process has done real work since the last check.
    pub tools_are_busy: bool,
    /// Whether a tool call is in progress.
    pub tool_is_open: bool,
    /// Whether the agent is running a `gt` command that is meant to wait.
    pub is_in_gts_wait: bool,
}

/// A period in which an agent has made no progress.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct QuietPeriod {
    /// When the period began. `None` before the first check.
    pub since: Option<Moment>,
    /// The time of the first check that found the period long enough to be a stall.
    suspected: Option<Moment>,
    /// The last few different outputs.
    outputs: Vec<OutputDigest>,
    /// The token count when the period began.
    tokens: u64,
}

impl QuietPeriod {
    /// Records one check of an agent that should be working. Returns true if it has made progress since the last.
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

    /// Returns true once two checks, at least a fifth of `stall_after` apart, have found the period long enough.
    pub fn is_stall(&mut self, signs: &ProgressSigns, stall_after: Duration, now: Moment) -> bool {
        let allowed = if signs.tool_is_open { stall_after * 2 } else { stall_after };
        if self.since.is_none_or(|since| now.since(since) < allowed) {
            self.suspected = None;
            return false;
        }
        now.since(*self.suspected.get_or_insert(now)) >= stall_after / 5
    }
}

/// Returns true if any process has done real work between two readings that are `elapsed` apart. Both readings are
/// keyed by pid.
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
        // A new process is judged by CPU time alone, because any process reads and writes a little as it starts. A
        // status line's script is one example.
        None => usage.cpu_ms >= cpu_needed,
    })
}
