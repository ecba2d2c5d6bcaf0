//! Waiting for files to change, without polling them: with inotify on Linux and a kqueue on macOS.
//!
//! Each watch reports one change and then ends, so a file that changes all the time costs nothing until its owner asks
//! to hear of it again.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

pub use self::system::{FileWatcher, WatchId};

#[cfg(target_os = "linux")]
mod system {
    use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};

    use super::*;

    /// A set of watches, whose file descriptor becomes readable when one of the files has changed.
    pub struct FileWatcher(Inotify);

    /// The id of one watch. Two watches of one file may share it.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct WatchId(WatchDescriptor);

    impl FileWatcher {
        pub fn new() -> io::Result<FileWatcher> {
            Ok(FileWatcher(Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?))
        }

        /// Watches for the next write to a file or a terminal, or for its replacement.
        pub fn watch(&mut self, path: &Path) -> io::Result<WatchId> {
            let changes = AddWatchFlags::IN_MODIFY | AddWatchFlags::IN_ATTRIB | AddWatchFlags::IN_MOVE_SELF;
            Ok(WatchId(self.0.add_watch(path, changes | AddWatchFlags::IN_ONESHOT)?))
        }

        pub fn unwatch(&mut self, id: WatchId) {
            // This fails if the watch has ended already.
            let _ = self.0.rm_watch(id.0);
        }

        /// Returns the watches that have ended since the last call.
        pub fn take_changes(&mut self) -> Vec<WatchId> {
            let events = std::iter::from_fn(|| self.0.read_events().ok()).flatten();
            events.map(|event| WatchId(event.wd)).collect()
        }
    }

    impl AsFd for FileWatcher {
        fn as_fd(&self) -> BorrowedFd<'_> {
            self.0.as_fd()
        }
    }
}

#[cfg(target_os = "macos")]
mod system {
    use std::collections::BTreeMap;
    use std::fs::File;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

    use nix::libc::{O_EVTONLY, O_NOCTTY, O_NONBLOCK, timespec};
    use nix::sys::event::{EvFlags, EventFilter, FilterFlag, KEvent, Kqueue};

    use super::*;

    /// A set of watches, whose file descriptor becomes readable when one of the files has changed.
    pub struct FileWatcher {
        queue: Kqueue,
        /// The open files. A kqueue watches a file for as long as it is open.
        files: BTreeMap<WatchId, File>,
    }

    /// The id of one watch, which is its file's device and inode. Two watches of one file share it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub struct WatchId(u64, u64);

    impl FileWatcher {
        pub fn new() -> io::Result<FileWatcher> {
            Ok(FileWatcher { queue: Kqueue::new()?, files: BTreeMap::new() })
        }

        /// Watches for the next write to a file, or for its replacement. A kqueue cannot report a terminal's output.
        pub fn watch(&mut self, path: &Path) -> io::Result<WatchId> {
            let found = path.metadata()?;
            if !found.is_file() {
                return Err(io::ErrorKind::Unsupported.into());
            }
            let id = WatchId(found.dev(), found.ino());
            if !self.files.contains_key(&id) {
                let file =
                    File::options().read(true).custom_flags(O_EVTONLY | O_NOCTTY | O_NONBLOCK).open(path)?;
                let changes = FilterFlag::NOTE_WRITE | FilterFlag::NOTE_DELETE | FilterFlag::NOTE_RENAME;
                let once = EvFlags::EV_ADD | EvFlags::EV_ONESHOT;
                let watch =
                    KEvent::new(file.as_raw_fd() as usize, EventFilter::EVFILT_VNODE, once, changes, 0, 0);
                self.queue.kevent(&[watch], &mut [], None)?;
                self.files.insert(id, file);
            }
            Ok(id)
        }

        pub fn unwatch(&mut self, id: WatchId) {
            self.files.remove(&id);
        }

        /// Returns the watches that have ended since the last call.
        pub fn take_changes(&mut self) -> Vec<WatchId> {
            let blank =
                KEvent::new(0, EventFilter::EVFILT_VNODE, EvFlags::empty(), FilterFlag::empty(), 0, 0);
            let mut events = [blank; 64];
            let count =
                self.queue.kevent(&[], &mut events, Some(timespec { tv_sec: 0, tv_nsec: 0 })).unwrap_or(0);
            let has_changed =
                |file: &File| events[..count].iter().any(|it| it.ident() == file.as_raw_fd() as usize);
            self.files.extract_if(.., |_, file| has_changed(file)).map(|(id, _)| id).collect()
        }
    }

    impl AsFd for FileWatcher {
        fn as_fd(&self) -> BorrowedFd<'_> {
            self.queue.as_fd()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::disk;

    #[test]
    fn a_watch_reports_one_write_or_replacement() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("status");
        let mut watcher = FileWatcher::new().unwrap();
        assert!(watcher.watch(&path).is_err());
        std::fs::write(&path, "1").unwrap();
        let changes: [&dyn Fn() -> io::Result<()>; 2] =
            [&|| std::fs::write(&path, "2"), &|| disk::write_by_rename(&path, b"3")];
        for change in changes {
            let id = watcher.watch(&path).unwrap();
            assert_eq!(watcher.take_changes(), []);
            change().unwrap();
            assert!(watcher.take_changes().contains(&id));
            change().unwrap();
            assert_eq!(watcher.take_changes(), []);
        }
    }
}
