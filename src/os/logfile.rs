//! Log files that are rotated while their writers keep them open.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::backlog::Backlog;
use super::disk;

/// The size in bytes at which a log is rotated.
pub const ROTATE_AT: u64 = 5 << 20;
/// How many rotated copies of a log are kept.
const OLD_COPIES: u32 = 3;
/// The most bytes that `tail` reads.
const TAIL_LIMIT: u64 = 1 << 20;

/// Opens a log for appending, and creates it and its folder if they are missing.
pub fn open(path: &Path) -> io::Result<File> {
    disk::make_parent(path)?;
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

/// The file's size in bytes, or 0 if that cannot be read.
pub fn size(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| file.len())
}

/// Rotates the log if it has reached `ROTATE_AT`. Rotation copies and then truncates, because an agent cannot be told
/// to reopen its output. Returns `Backlog::Remains` for a log that was large, since it may soon be large again.
pub fn rotate_if_large(path: &Path) -> io::Result<Backlog> {
    if size(path) < ROTATE_AT {
        return Ok(Backlog::Clear);
    }
    let mut log = OpenOptions::new().read(true).write(true).open(path)?;
    if log.try_lock().is_err() || size(path) < ROTATE_AT {
        return Ok(Backlog::Remains);
    }
    for age in (1..OLD_COPIES).rev() {
        let _ = fs::rename(old_copy(path, age), old_copy(path, age + 1));
    }
    log.seek(SeekFrom::End(-(ROTATE_AT as i64)))?;
    let copied =
        open(&old_copy(path, 1)).and_then(|mut copy| io::copy(&mut (&log).take(2 * ROTATE_AT), &mut copy));
    // Truncate even if the copy failed, because on a full disk that is what frees space.
    log.set_len(0)?;
    // Closing the file may not release the lock, since a child that another thread is starting shares the file for a moment.
    log.unlock()?;
    copied.map(|_| Backlog::Remains)
}

/// Returns the end of what was written from byte `from` on. If the log has been rotated since, the text starts in the
/// newest rotated copy.
pub fn tail(path: &Path, from: u64) -> io::Result<String> {
    let from = if from > size(path) { 0 } else { from };
    let mut text = read_end(path, from, TAIL_LIMIT)?;
    if from == 0 {
        let earlier = read_end(&old_copy(path, 1), 0, TAIL_LIMIT - text.len() as u64);
        text.splice(..0, earlier.unwrap_or_default());
    }
    Ok(String::from_utf8_lossy(&text).into_owned())
}

fn read_end(path: &Path, from: u64, limit: u64) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(from.max(size(path).saturating_sub(limit))))?;
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The path of a rotated copy, where `age` 1 is the newest.
fn old_copy(path: &Path, age: u32) -> PathBuf {
    path.with_added_extension(age.to_string())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn rotation_bounds_the_copies_and_the_writer_carries_on() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("agent.log");
        let mut writer = open(&path).unwrap();
        for round in 0..5 {
            writer.write_all(&vec![b'.'; ROTATE_AT as usize]).unwrap();
            writeln!(writer, "round {round}").unwrap();
            rotate_if_large(&path).unwrap();
        }
        writeln!(writer, "after").unwrap();

        assert_eq!(fs::read_to_string(&path).unwrap(), "after\n");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 4);
        assert!(tail(&path, 0).unwrap().ends_with("round 4\nafter\n"));
    }
}
