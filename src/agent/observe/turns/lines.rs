//! Reading the new lines of a file that another program keeps appending to.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use crate::town::text_file;

/// The most bytes that are read at once. Of a larger backlog only the end is read, since that says what is true now.
const MOST_READ: u64 = 4 << 20;

/// The whole lines that a file has gained.
#[derive(Debug, Default, PartialEq)]
pub struct NewLines {
    pub text: String,
    /// The offset from which to read next time.
    pub end: u64,
    pub continuity: Continuity,
}

/// How new lines relate to those that were read before.
#[derive(Debug, Default, PartialEq)]
pub enum Continuity {
    #[default]
    Unbroken,
    /// The file has grown by more than `MOST_READ`, so some lines were skipped. The first one may be cut.
    Skipped,
    /// The file has become shorter, so it was read again from its start.
    Rewritten,
}

/// Reads the lines after `offset`. An unfinished last line is left for the next call.
pub fn read_after(path: &Path, offset: u64) -> io::Result<NewLines> {
    if path.metadata()?.len() == offset {
        return Ok(NewLines { end: offset, ..NewLines::default() });
    }
    let mut file = text_file::open(path)?;
    let length = file.metadata()?.len();
    let (start, continuity) = match length.checked_sub(offset) {
        Some(..=MOST_READ) => (offset, Continuity::Unbroken),
        Some(_) => (length - MOST_READ, Continuity::Skipped),
        None => (length.saturating_sub(MOST_READ), Continuity::Rewritten),
    };
    file.seek(SeekFrom::Start(start))?;
    let mut bytes = Vec::new();
    file.take(length - start).read_to_end(&mut bytes)?;
    let whole = bytes.iter().rposition(|byte| *byte == b'\n').map_or(0, |last| last + 1);
    let text = String::from_utf8_lossy(&bytes[..whole]).into_owned();
    Ok(NewLines { text, end: start + whole as u64, continuity })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn each_whole_line_is_read_once_and_a_backlog_only_at_its_end() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let mut offset = 0;
        let mut read = |file: &tempfile::NamedTempFile| {
            let new = read_after(file.path(), offset).unwrap();
            offset = new.end;
            (new.text, new.continuity)
        };
        file.write_all(b"one\ntw").unwrap();
        assert_eq!(read(&file), ("one\n".into(), Continuity::Unbroken));
        assert_eq!(read(&file), (String::new(), Continuity::Unbroken));
        file.write_all(b"o \xff\n").unwrap();
        assert_eq!(read(&file), ("two \u{fffd}\n".into(), Continuity::Unbroken));

        file.seek(SeekFrom::Start(1 << 30)).unwrap();
        file.write_all(b"\nlast\n").unwrap();
        let (text, continuity) = read(&file);
        assert_eq!(
            (text.len() as u64, text.lines().last(), continuity),
            (MOST_READ, Some("last"), Continuity::Skipped)
        );

        std::fs::write(file.path(), "new\n").unwrap();
        assert_eq!(read(&file), ("new\n".into(), Continuity::Rewritten));
    }
}
