//! A named pipe that wakes a waiting process. A ring carries no data: that is in the store.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::libc::O_NONBLOCK;
use nix::sys::stat::{Mode, fstat, stat};

use super::disk;

pub struct WakePipe(PathBuf);

impl WakePipe {
    pub fn at(path: PathBuf) -> WakePipe {
        WakePipe(path)
    }

    /// Says whether anyone listens.
    pub fn wake(&self) -> bool {
        let pipe = OpenOptions::new().write(true).custom_flags(O_NONBLOCK).open(&self.0);
        // A full pipe means that it has been rung already.
        pipe.map(|mut pipe| drop(pipe.write(b"\n"))).is_ok()
    }

    pub fn listen(&self) -> io::Result<File> {
        open_pipe(&self.0, O_NONBLOCK)
    }

    /// False once the pipe has been deleted or replaced under its listener.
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
