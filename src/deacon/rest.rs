//! The wait between two patrol cycles, which a nudge cuts short.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::os::heap;
use crate::os::wake_pipe::WakePipe;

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

    /// Sleeps for `length`, or until a line is typed or the wake pipe is written to.
    pub fn take(&mut self, length: Duration) {
        if !self.wake_pipe.reaches(&self.listener)
            && let Ok(listener) = self.wake_pipe.listen()
        {
            self.listener = listener;
        }
        heap::return_free_pages();
        let started = Instant::now();
        while let Some(left) = length.checked_sub(started.elapsed()) {
            if self.is_woken_within(left) {
                return;
            }
        }
    }

    fn is_woken_within(&mut self, limit: Duration) -> bool {
        let stdin = io::stdin();
        let mut sources = vec![PollFd::new(self.listener.as_fd(), PollFlags::POLLIN)];
        sources.extend(self.stdin_is_open.then(|| PollFd::new(stdin.as_fd(), PollFlags::POLLIN)));
        let timeout = PollTimeout::try_from(limit + Duration::from_millis(1)).unwrap_or(PollTimeout::MAX);
        if poll(&mut sources, timeout).is_err_and(|error| error != Errno::EINTR) {
            std::thread::sleep(limit);
        }
        let is_ready = |index: usize| sources.get(index).is_some_and(|source| source.any().unwrap_or(true));
        let is_pipe_written = is_ready(0);
        let has_input = is_ready(1);
        if has_input {
            self.stdin_is_open = nix::unistd::read(&stdin, &mut [0; 8192]).is_ok_and(|count| count > 0);
        }
        // The pipe is drained, so that many writes cause one wake.
        while (&self.listener).read(&mut [0; 512]).is_ok_and(|count| count > 0) {}
        is_pipe_written || (has_input && self.stdin_is_open)
    }
}
