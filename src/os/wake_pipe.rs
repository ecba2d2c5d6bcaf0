//! Waking a waiting process through a named pipe. A wake carries at most the name of what it is about, and the process
//! finds its work in the database.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::libc::O_NONBLOCK;
use nix::sys::stat::{Mode, fstat, stat};

use super::disk;

/// The path of a named pipe on which one process listens and through which others wake it.
pub struct WakePipe(PathBuf);

impl WakePipe {
    pub fn at(path: PathBuf) -> WakePipe {
        WakePipe(path)
    }

    /// Wakes the listener, and returns whether there is one.
    pub fn wake(&self) -> bool {
        self.wake_for("")
    }

    /// Like `wake`, but tells the listener that only `subject` needs its attention. Each wake is one line in the pipe.
    pub fn wake_for(&self, subject: &str) -> bool {
        let pipe = OpenOptions::new().write(true).custom_flags(O_NONBLOCK).open(&self.0);
        // The write's result is ignored, because a full pipe means that a wake is already pending.
        pipe.map(|mut pipe| drop(pipe.write(format!("{subject}\n").as_bytes()))).is_ok()
    }

    /// Opens the pipe for non-blocking reads, and creates it if necessary.
    pub fn listen(&self) -> io::Result<File> {
        open_pipe(&self.0, O_NONBLOCK)
    }

    /// Whether a wake would still reach `listener`. That stops when the pipe is deleted or replaced.
    pub fn reaches(&self, listener: impl AsFd) -> bool {
        stat(&self.0).map(|pipe| pipe.st_ino) == fstat(listener).map(|pipe| pipe.st_ino)
    }
}

/// Opens a named pipe for both reading and writing, so that it never reports an end of file.
pub(super) fn open_pipe(path: &Path, flags: i32) -> io::Result<File> {
    if fs::metadata(path).is_ok_and(|file| !file.file_type().is_fifo()) {
        fs::remove_file(path)?;
    }
    disk::make_parent(path)?;
    match nix::unistd::mkfifo(path, Mode::S_IRUSR | Mode::S_IWUSR) {
        Ok(()) | Err(Errno::EEXIST) => {}
        Err(error) => return Err(error.into()),
    }
    OpenOptions::new().read(true).write(true).custom_flags(flags).open(path)
}
