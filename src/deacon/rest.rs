//! The wait between two patrol cycles, which a nudge cuts short. Single agents are checked during it.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::lookout::{CycleNeed, Lookout};
use super::patrol::Patrol;
use crate::context::Context;
use crate::os::heap;
use crate::os::wake_pipe::WakePipe;

/// The most bytes that are read from the wake pipe at once, which is more than a pipe holds.
const MOST_WAKE_BYTES: u64 = 1 << 20;

/// A sleep that ends early on a write to the Deacon's wake pipe, or on a line of standard input.
pub struct Rest {
    wake_pipe: WakePipe,
    /// The reading end of the wake pipe.
    listener: File,
    stdin_is_open: bool,
}

impl Rest {
    pub fn new(wake_pipe: WakePipe) -> Result<Rest> {
        let listener = wake_pipe.listen().context("cannot listen for nudges")?;
        Ok(Rest { wake_pipe, listener, stdin_is_open: true })
    }

    /// Like `new`, but ignores standard input, for a command whose input is not its own to read.
    pub fn without_input(wake_pipe: WakePipe) -> Result<Rest> {
        Ok(Rest { stdin_is_open: false, ..Rest::new(wake_pipe)? })
    }

    /// Waits for `length`, or until the next cycle is asked for, and meanwhile makes the patrol's checks of single
    /// agents. Returns the context for the next cycle.
    pub fn take(&mut self, patrol: &mut Patrol, mut context: Context, length: Duration) -> Result<Context> {
        if !self.wake_pipe.reaches(&self.listener)
            && let Ok(listener) = self.wake_pipe.listen()
        {
            self.listener = listener;
        }
        heap::return_free_pages();
        let lookout = &mut patrol.lookout;
        let started = Instant::now();
        loop {
            let until_due = lookout.next_due().map(|due| due.saturating_duration_since(Instant::now()));
            let left = length.saturating_sub(started.elapsed());
            let need = self.sleep(lookout, until_due.map_or(left, |it| it.min(left)));
            context = context.refreshed()?;
            if need == CycleNeed::Now
                || started.elapsed() >= length
                || lookout.run_due(&context) == CycleNeed::Now
            {
                return Ok(context);
            }
        }
    }

    /// Sleeps until `limit` has passed or something happens, and tells the lookout about any news of single agents.
    fn sleep(&mut self, lookout: &mut Lookout, limit: Duration) -> CycleNeed {
        let stdin = io::stdin();
        let sources =
            [self.stdin_is_open.then(|| stdin.as_fd()), Some(self.listener.as_fd()), lookout.signal()];
        let mut sources =
            Vec::from_iter(sources.into_iter().flatten().map(|it| PollFd::new(it, PollFlags::POLLIN)));
        let timeout = PollTimeout::try_from(limit + Duration::from_millis(1)).unwrap_or(PollTimeout::MAX);
        if poll(&mut sources, timeout).is_err_and(|error| error != Errno::EINTR) {
            std::thread::sleep(limit);
        }
        let has_input = self.stdin_is_open && sources[0].any().unwrap_or(true);
        if has_input {
            self.stdin_is_open = nix::unistd::read(&stdin, &mut [0; 8192]).is_ok_and(|count| count > 0);
        }
        lookout.note_changes();
        // The pipe is drained, so that many writes cause one wake. The read ends with an error when the pipe is empty.
        let mut wakes = Vec::new();
        let _ = (&self.listener).take(MOST_WAKE_BYTES).read_to_end(&mut wakes);
        let wakes = String::from_utf8_lossy(&wakes);
        wakes
            .lines()
            .filter(|subject| !subject.is_empty())
            .for_each(|address| lookout.ask_for_check(address));
        let is_asked = wakes.lines().any(str::is_empty) || (has_input && self.stdin_is_open);
        if is_asked { CycleNeed::Now } else { CycleNeed::AsPlanned }
    }
}
