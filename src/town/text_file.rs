//! Reading text files that people and other programs write, with a size limit and in UTF-8 or UTF-16. All such files
//! are read through this module.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use bytesize::ByteSize;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::os::disk;

const SIZE_LIMIT: u64 = 4 << 20;

/// Opens a file, and fails unless it is a regular one. A named pipe in its place would otherwise block for ever.
pub fn open(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(invalid("it is not a regular file".into())) }
}

/// Reads and decodes a regular file.
pub fn read(path: &Path) -> io::Result<String> {
    read_from(open(path)?)
}

/// Reads a file that a person names on the command line, which may be a pipe, or `-` for stdin.
pub fn read_named_file(path: &Path) -> io::Result<String> {
    if path == Path::new("-") { read_from(io::stdin()) } else { read_from(File::open(path)?) }
}

/// Like `read`, but returns `None` if there is no such file.
pub fn read_if_present(path: &Path) -> io::Result<Option<String>> {
    match read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Reads and decodes a stream, and fails if it is longer than `SIZE_LIMIT`.
pub fn read_from(file: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.take(SIZE_LIMIT + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > SIZE_LIMIT {
        return Err(invalid(format!("it is larger than {}", ByteSize(SIZE_LIMIT))));
    }
    decode(&bytes)
}

/// Reads a JSON file, or returns `None` on any error. Use it for state that `gt` wrote itself and can do without.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_str(&read(path).ok()?).ok()
}

/// Replaces a JSON file atomically, without syncing it to disk.
pub fn write_json(path: &Path, value: &impl Serialize) -> anyhow::Result<()> {
    let text = serde_json::to_string_pretty(value)? + "\n";
    disk::write_by_rename(path, text.as_bytes())
        .map_err(|error| anyhow::anyhow!("cannot write {}: {error}", path.display()))
}

fn decode(bytes: &[u8]) -> io::Result<String> {
    let (encoding, bom_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        // UTF-16 is recognisable without a byte-order mark, as every format that we read starts with ASCII.
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    let damage = if is_damaged { text.find('\u{fffd}') } else { text.find('\0') };
    if let Some(offset) = damage {
        let line = line_at(&text, offset);
        return Err(invalid(format!("line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8")));
    }
    // Some editors add a second byte-order mark, and DOS tools add a final Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(if text.contains('\n') { text.to_owned() } else { text.replace('\r', "\n") })
}

/// The number of the line that contains byte `offset`, counted from 1.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

fn invalid(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf8_and_utf16_read_alike_with_or_without_a_byte_order_mark() {
        let text = "a = \"é\"\r\n";
        for mark in ["", "\u{feff}"] {
            let marked = format!("{mark}{text}");
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a = 1\nb = \"caf\xe9\"\n").unwrap_err();
        assert!(error.to_string().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn a_huge_file_and_a_pipe_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let huge = folder.path().join("huge");
        let pipe = folder.path().join("pipe");
        File::create(&huge).unwrap().set_len(1 << 30).unwrap();
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        assert!(read(&huge).unwrap_err().to_string().contains("larger than"));
        assert!(read(&pipe).unwrap_err().to_string().contains("not a regular file"));
    }
}
