//! Reading every line that a file has gained, however much that is, and even if the file has been replaced.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::text;
use crate::town::text_file;

/// About how many bytes are read at once.
const BATCH_SIZE: u64 = 4 << 20;
/// How many of the bytes before a position its fingerprint covers.
const FINGERPRINTED: u64 = 256;

/// An open file, and a position at the start of one of its lines.
pub struct FileReader {
    file: BufReader<File>,
    pub position: u64,
}

impl FileReader {
    pub fn open(path: &Path, position: u64) -> io::Result<FileReader> {
        Ok(FileReader { file: BufReader::new(text_file::open(path)?), position })
    }

    /// Returns a fingerprint of the bytes just before the position, or `None` if the file ends before that.
    pub fn fingerprint(&self) -> Option<String> {
        let start = self.position.saturating_sub(FINGERPRINTED);
        let mut bytes = vec![0; (self.position - start) as usize];
        self.file.get_ref().read_exact_at(&mut bytes, start).ok()?;
        Some(text::fingerprint(&String::from_utf8_lossy(&bytes)))
    }

    /// Returns the next whole lines, which are none at the end of the file.
    pub fn next_lines(&mut self) -> io::Result<String> {
        self.file.seek(SeekFrom::Start(self.position))?;
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < BATCH_SIZE && self.file.read_until(b'\n', &mut bytes)? > 0 {}
        bytes.truncate(bytes.iter().rposition(|byte| *byte == b'\n').map_or(0, |last| last + 1));
        self.position += bytes.len() as u64;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Moves to a position that has only old lines before it, without reading all of those. `is_old` says whether a line
    /// is old, or returns `None` if the line has no time.
    pub fn skip_old_lines(&mut self, is_old: impl Fn(&str) -> Option<bool>) -> io::Result<()> {
        let length = self.file.get_ref().metadata()?.len();
        let mut from_end = BATCH_SIZE;
        while let Some(start @ 1..) = length.checked_sub(from_end) {
            // The first line that is read from here is probably cut, and then has no time.
            self.position = start;
            if self.next_lines()?.lines().find_map(&is_old) == Some(true) {
                self.position = start;
                return Ok(());
            }
            from_end *= 2;
        }
        self.position = 0;
        Ok(())
    }
}
