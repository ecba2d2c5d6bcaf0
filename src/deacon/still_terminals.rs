//! Noticing that a busy agent CLI has stopped drawing.
//!
//! A CLI at work animates its terminal, and stops when it opens a menu. For some menus that is the only sign, because no
//! hook runs and no file changes. Asking the system whether a terminal has had output is far cheaper than reading it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::os::file_watch::{FileWatcher, WatchId};

const BETWEEN_SAMPLES: Duration = Duration::from_millis(250);
/// How many samples in a row must have output to show an animation, and not only a clock that ticks.
const ANIMATED_AFTER: u32 = 3;
/// How many samples in a row must have no output if there was no animation. This is longer than a clock's tick.
const STILL_AFTER: u32 = 6;

/// The terminals of the busy CLIs, by the agent's address. They are all sampled together, however many there are.
#[derive(Default)]
pub struct StillTerminals {
    /// The watcher of the terminals. Nothing waits on it, because each spinner would end that wait at once.
    watcher: Option<FileWatcher>,
    terminals: BTreeMap<String, SampledTerminal>,
    next_sample: Option<Instant>,
}

struct SampledTerminal {
    path: PathBuf,
    watch: WatchId,
    drawing: DrawingHistory,
}

/// What the latest samples of one terminal have found.
struct DrawingHistory {
    /// The length of the latest series of samples with output.
    drawn: u32,
    /// The number of samples without output since that series.
    still: u32,
}

impl StillTerminals {
    /// Begins to sample an agent's terminal, unless the system cannot report a terminal's output.
    pub fn follow(&mut self, address: &str, path: &Path) {
        if self.terminals.get(address).is_some_and(|known| known.path == path) {
            return;
        }
        self.forget(address);
        self.watcher = self.watcher.take().or_else(|| FileWatcher::new().ok());
        if let Some(watch) = self.watcher.as_mut().and_then(|watcher| watcher.watch(path).ok()) {
            let terminal = SampledTerminal { path: path.into(), watch, drawing: DrawingHistory::ANIMATED };
            self.terminals.insert(address.into(), terminal);
            self.next_sample.get_or_insert(Instant::now() + BETWEEN_SAMPLES);
        }
    }

    pub fn forget(&mut self, address: &str) {
        if let Some((terminal, watcher)) = self.terminals.remove(address).zip(self.watcher.as_mut()) {
            watcher.unwatch(terminal.watch);
        }
        self.next_sample.take_if(|_| self.terminals.is_empty());
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.next_sample
    }

    /// Takes a sample if one is due, and returns the addresses of the agents whose terminals have just become still.
    pub fn sample_if_due(&mut self) -> Vec<String> {
        let now = Instant::now();
        let is_due = self.next_sample.is_some_and(|due| due <= now);
        let Some(watcher) = self.watcher.as_mut().filter(|_| is_due) else { return Vec::new() };
        self.next_sample = Some(now + BETWEEN_SAMPLES);
        let changed = watcher.take_changes();
        let mut still = Vec::new();
        for (address, terminal) in &mut self.terminals {
            let has_output = changed.contains(&terminal.watch);
            if has_output && let Ok(watch) = watcher.watch(&terminal.path) {
                terminal.watch = watch;
            }
            if terminal.drawing.has_just_stopped(has_output) {
                still.push(address.clone());
            }
        }
        still
    }
}

impl DrawingHistory {
    /// The history that is assumed for a CLI which has just been found busy.
    const ANIMATED: DrawingHistory = DrawingHistory { drawn: ANIMATED_AFTER, still: 0 };

    /// Adds one sample. Returns true once for each time that the drawing stops.
    fn has_just_stopped(&mut self, has_output: bool) -> bool {
        if has_output {
            self.drawn = if self.still == 0 { self.drawn.saturating_add(1) } else { 1 };
            self.still = 0;
            return false;
        }
        self.still = self.still.saturating_add(1);
        self.still == if self.drawn >= ANIMATED_AFTER { 1 } else { STILL_AFTER }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stop_is_reported_once_and_a_ticking_clock_never() {
        // A `#` is a sample with output, and a `!` is the sample without output at which a stop is reported.
        let cases = [
            ("a spinner that stops", "#####!.........."),
            ("a menu that is there at once", "!.........."),
            ("a spinner that goes on after a pause", "###!####!..."),
            ("a clock that ticks", "#!..#...##..#....#..."),
            ("a clock that stops", "#!..#...#.....!......"),
        ];
        for (what, expected) in cases {
            let mut history = DrawingHistory::ANIMATED;
            let found = expected.chars().map(|sample| match history.has_just_stopped(sample == '#') {
                true => '!',
                false if sample == '#' => '#',
                false => '.',
            });
            assert_eq!(String::from_iter(found), expected, "{what}");
        }
    }
}
