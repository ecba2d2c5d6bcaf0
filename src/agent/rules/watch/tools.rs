//! Deciding whether the processes below an agent CLI are doing its turn's work. This module does no I/O.
//!
//! A CLI has processes that merely run beside its turn, such as a dev server or a status line's script. They must not
//! hide a hang.

use std::time::Duration;

use crate::os::process_list::Usage;

/// The share of one core that makes a process busy. A process that only wakes now and then to poll stays below this and
/// the next two thresholds.
const BUSY_CPU_PERCENT: u64 = 2;
/// The least CPU time that makes a process busy, however close together two checks are.
const BUSY_CPU_MS: u64 = 30;
/// The rate of reading that makes a process busy.
const BUSY_BYTES_READ_PER_MS: u64 = 64;
/// The share of one core from which an older process is taken to be serving an open call, as a build server does.
const SERVING_CPU_PERCENT: u64 = 20;

/// What the turn is waiting for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Awaited {
    /// The turn is waiting for the model, so no process works for it.
    NoProcess,
    /// The turn is waiting for tool calls or for stop hooks, whose processes began after them.
    OpenCalls,
    /// The turn is waiting for a task in the background, or nothing is known about its calls.
    AnyProcess,
}

/// One process below the agent, at two checks.
#[derive(Clone, Copy, Debug)]
pub struct ToolProcess {
    /// Its usage at the previous check. `None` if it is new.
    pub before: Option<Usage>,
    pub now: Usage,
    /// Whether it was there before the oldest open call began.
    pub predates_calls: bool,
    /// Whether its session is so new that it may be one run of a status line's script.
    pub is_fleeting: bool,
}

/// Returns true if a process has worked for the turn between two checks that are `elapsed` apart.
pub fn are_busy(awaited: Awaited, processes: &[ToolProcess], elapsed: Duration) -> bool {
    let elapsed_ms = elapsed.as_millis() as u64;
    let has_used = |process: &ToolProcess, percent: u64| {
        let cpu_ms = process.now.cpu_ms.saturating_sub(process.before.map_or(0, |before| before.cpu_ms));
        cpu_ms >= BUSY_CPU_MS.max(elapsed_ms * percent / 100)
    };
    // A new process is judged by CPU time alone, because any process reads and writes a little as it starts.
    let has_moved_data = |process: &ToolProcess| {
        process.before.is_some_and(|before| {
            process.now.read.saturating_sub(before.read) >= BUSY_BYTES_READ_PER_MS * elapsed_ms.max(1000)
                || process.now.written > before.written
        })
    };
    processes.iter().filter(|process| !process.is_fleeting).any(|process| match awaited {
        Awaited::NoProcess => false,
        Awaited::OpenCalls if process.predates_calls => has_used(process, SERVING_CPU_PERCENT),
        Awaited::OpenCalls | Awaited::AnyProcess => {
            has_used(process, BUSY_CPU_PERCENT) || has_moved_data(process)
        }
    })
}

#[cfg(test)]
mod tests {
    use super::Awaited::*;
    use super::*;

    #[test]
    fn only_the_work_that_the_turn_waits_for_is_progress() {
        let process = |cpu_ms, written| ToolProcess {
            before: Some(Usage::default()),
            now: Usage { cpu_ms, read: 0, written },
            predates_calls: false,
            is_fleeting: false,
        };
        let older = |cpu_ms, written| ToolProcess { predates_calls: true, ..process(cpu_ms, written) };
        let cases = [
            ("a silent build", process(900, 0), [false, true, true]),
            ("a tool that writes a file", process(0, 9), [false, true, true]),
            ("a dead tool", process(10, 0), [false, false, false]),
            ("a dev server that logs and polls", older(1500, 80), [false, false, true]),
            ("a build server at work", older(20_000, 0), [false, true, true]),
            ("a status line", ToolProcess { is_fleeting: true, ..process(9000, 80) }, [false, false, false]),
            (
                "a new process that only printed",
                ToolProcess { before: None, ..process(5, 80) },
                [false, false, false],
            ),
        ];
        for (what, process, expected) in cases {
            let is_busy = |awaited| are_busy(awaited, &[process], Duration::from_secs(30));
            assert_eq!([NoProcess, OpenCalls, AnyProcess].map(is_busy), expected, "{what}");
        }
    }
}
