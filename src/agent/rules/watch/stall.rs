//! Distinguishing an agent that has stalled from one that is thinking. This module does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::agent::rules::progress::OutputDigest;
use crate::os::connections::Traffic;
use crate::os::moment::Moment;
use crate::runtime::turns::tool_call::Wait;

/// How many recent outputs are remembered. Something that blinks shows the same few in turn, and is not progress.
const OUTPUTS_KEPT: usize = 4;
/// How many times `stall_after` a shell's `sleep` may last and still be believed. A longer one is as likely to be a way
/// to block for ever.
const LONGEST_SHELL_SLEEP: u32 = 8;
/// The rate at which a connection must receive to be carrying an answer.
const STREAMING_BYTES_PER_SECOND: u64 = 50;
/// The fewest bytes that are part of an answer, however close together two checks are.
const STREAMING_BYTES: u64 = 100;
/// The least average size of an answer's packets, in bytes. A server's keep-alive messages are smaller.
const SMALLEST_PART_OF_ANSWER: u64 = 90;
/// How much more a connection must receive than it sends. Telemetry and retries send about as much as they get back.
const RECEIVED_PER_BYTE_SENT: u64 = 4;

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

/// Returns true if one connection has carried an answer between two readings that are `elapsed` apart. A new connection
/// does not count, because its handshake and an error's reply are data too.
pub fn is_streaming(
    before: &BTreeMap<u32, Traffic>,
    now: &BTreeMap<u32, Traffic>,
    elapsed: Duration,
) -> bool {
    let needed = STREAMING_BYTES.max(STREAMING_BYTES_PER_SECOND * elapsed.as_secs());
    let is_answer = |earlier: &Traffic, later: &Traffic| {
        let received = later.received.saturating_sub(earlier.received);
        received >= needed
            && received / SMALLEST_PART_OF_ANSWER >= later.segments.saturating_sub(earlier.segments).into()
            && received / RECEIVED_PER_BYTE_SENT >= later.sent.saturating_sub(earlier.sent)
    };
    now.iter().any(|(socket, later)| before.get(socket).is_some_and(|earlier| is_answer(earlier, later)))
}

/// Returns true if a call or a task that began at `started` has said that it will sleep, and that time is not over yet.
pub fn is_sleeping(wait: Wait, started: DateTime<Utc>, stall_after: Duration, now: Moment) -> bool {
    let length = match wait {
        Wait::Sleep(length) => length,
        Wait::ShellSleep(length) if length <= stall_after.saturating_mul(LONGEST_SHELL_SLEEP) => length,
        Wait::ShellSleep(_) | Wait::Nothing | Wait::Task | Wait::Gt => return false,
    };
    now.wall_since(started) < length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_steady_data_on_a_lasting_connection() {
        let cases = [
            ("an answer", 1, 6000, 50, 40, true),
            ("a trickle", 1, 200, 1, 0, false),
            ("a new connection", 2, 6000, 50, 0, false),
            ("frequent keep-alive messages", 1, 6000, 100, 0, false),
            ("telemetry", 1, 6000, 10, 9000, false),
        ];
        for (what, socket, received, segments, sent, expected) in cases {
            let before = BTreeMap::from([(1, Traffic { received: 5000, segments: 5, sent: 70_000 })]);
            let now = Traffic { received: 5000 + received, segments: 5 + segments, sent: 70_000 + sent };
            assert_eq!(
                is_streaming(&before, &BTreeMap::from([(socket, now)]), Duration::from_secs(30)),
                expected,
                "{what}"
            );
        }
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
            assert_eq!(
                is_sleeping(wait, Moment::at(0).wall, seconds(100), Moment::at(now)),
                expected,
                "{wait:?} at {now}"
            );
        }
    }
}
