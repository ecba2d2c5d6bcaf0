//! Distinguishing an agent that has stalled from one that is thinking. This module does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::agent::rules::progress::OutputDigest;
use crate::os::moment::Moment;
use crate::runtime::turns::tool_call::{ToolCall, Wait};

/// How many recent outputs are remembered. Something that blinks shows the same few in turn, and is not progress.
const OUTPUTS_KEPT: usize = 4;
/// How many times `stall_after` a shell's `sleep` may last and still be believed. A longer one is as likely to be a way
/// to block for ever.
const LONGEST_SHELL_SLEEP: u32 = 8;
/// The rate at which a connection must receive to be carrying an answer. A server's keep-alive messages stay below this
/// and the next threshold.
const STREAMING_BYTES_PER_SECOND: u64 = 50;
/// The fewest bytes that are part of an answer, however close together two checks are.
const STREAMING_BYTES: u64 = 100;

/// The signs of progress that one check found.
#[derive(Clone, Debug, Default)]
pub struct ProgressSigns {
    /// A digest of the agent's output and of the steps that it has reported. `None` if they could not be read.
    pub output: Option<OutputDigest>,
    /// The token count on the screen.
    pub tokens: u64,
    /// How many times the CLI has repeated the requests that are still unanswered.
    pub retries: u32,
    /// Whether a tool's process has done real work since the last check.
    pub tools_are_busy: bool,
    /// Whether an answer has been arriving over the network since the last check.
    pub is_receiving: bool,
    /// Whether a tool call is in progress.
    pub tool_is_open: bool,
    /// Whether the agent is in a sleep that it has declared, or in a `gt` command that is meant to wait.
    pub is_in_declared_wait: bool,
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
    /// The lowest token count of the period.
    tokens: u64,
    /// The number of retries at the last check.
    retries: u32,
}

impl QuietPeriod {
    /// Records one check of an agent that should be working. Returns true if it has made progress since the last.
    pub fn note(&mut self, signs: &ProgressSigns, now: Moment) -> bool {
        let is_new =
            |output: &&OutputDigest| self.outputs.iter().all(|earlier| output.has_moved_since(earlier));
        let new_output = signs.output.as_ref().filter(is_new);
        let has_moved =
            new_output.is_some() || signs.tokens > self.tokens || signs.tools_are_busy || signs.is_receiving;
        let is_first = self.since.is_none();
        // A new retry is not progress, but it shows that the CLI is still dealing with the failure itself.
        let has_retried = signs.retries > std::mem::replace(&mut self.retries, signs.retries);
        if has_moved || is_first || has_retried || signs.is_in_declared_wait || signs.output.is_none() {
            self.since = Some(now);
            self.suspected = None;
            self.tokens = signs.tokens;
        }
        // The count falls when a subagent ends. It is 0 on a frame that does not show it, which is no fall.
        self.tokens = if signs.tokens > 0 { self.tokens.min(signs.tokens) } else { self.tokens };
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

/// Returns true if one connection has steadily received data between two readings that are `elapsed` apart. A new
/// connection does not count, because its handshake and an error's reply are data too.
pub fn is_streaming(before: &BTreeMap<u32, u64>, now: &BTreeMap<u32, u64>, elapsed: Duration) -> bool {
    let needed = STREAMING_BYTES.max(STREAMING_BYTES_PER_SECOND * elapsed.as_secs());
    now.iter().any(|(socket, received)| {
        before.get(socket).is_some_and(|earlier| received.saturating_sub(*earlier) >= needed)
    })
}

/// Returns true if an open call has said that it will sleep, and that time is not over yet.
pub fn is_sleeping(call: &ToolCall, stall_after: Duration, now: Moment) -> bool {
    let length = match call.wait {
        Wait::Sleep(length) => length,
        Wait::ShellSleep(length) if length <= stall_after.saturating_mul(LONGEST_SHELL_SLEEP) => length,
        Wait::ShellSleep(_) | Wait::Nothing | Wait::Task | Wait::Gt => return false,
    };
    now.wall_since(call.started) < length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_steady_data_on_a_lasting_connection() {
        let receives = |socket, bytes: u64| {
            is_streaming(
                &BTreeMap::from([(1, 5000)]),
                &BTreeMap::from([(socket, 5000 + bytes)]),
                Duration::from_secs(30),
            )
        };
        assert_eq!([receives(1, 6000), receives(1, 200), receives(2, 6000)], [true, false, false]);
    }

    #[test]
    fn a_sleep_is_believed_until_it_is_over_and_a_shells_only_if_it_is_short() {
        let seconds = Duration::from_secs;
        let cases = [
            (Wait::Sleep(seconds(40_000)), 39_999, true),
            (Wait::Sleep(seconds(40_000)), 40_000, false),
            (Wait::ShellSleep(seconds(800)), 799, true),
            (Wait::ShellSleep(seconds(801)), 1, false),
            (Wait::Task, 1, false),
        ];
        for (wait, now, expected) in cases {
            let call = ToolCall { wait, started: Moment::at(0).wall, ..ToolCall::default() };
            assert_eq!(is_sleeping(&call, seconds(100), Moment::at(now)), expected, "{wait:?} at {now}");
        }
    }
}
