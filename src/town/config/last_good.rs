//! A copy of the config that the daemon last accepted, for use while town.toml is invalid.
//!
//! The copy's first line holds a checksum of the rest, since a truncated copy could be a valid config with fewer
//! agents.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::os::disk;
use crate::text;
use crate::town::{Town, text_file};

/// The start of the first line. The checksum follows it.
const CHECKSUM_PREFIX: &str = "# gt's copy of town.toml: ";

/// The text of the config, or `None` if the copy is missing or damaged.
pub fn read(path: &Path) -> Option<String> {
    strip_checksum(&text_file::read(path).ok()?).map(String::from)
}

/// Saves `source` as the copy, unless the file already holds it. This also repairs a damaged or deleted copy.
pub fn save(town: &Town, source: &str) -> Result<()> {
    let path = town.last_good_config();
    let with_checksum = add_checksum(source);
    if text_file::read(&path).is_ok_and(|found| found == with_checksum) {
        return Ok(());
    }
    disk::write_durably(&path, with_checksum.as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Deletes the copy.
pub fn delete(town: &Town) {
    let _ = fs::remove_file(town.last_good_config());
}

fn add_checksum(source: &str) -> String {
    format!("{CHECKSUM_PREFIX}{}\n{source}", text::fingerprint(source))
}

/// Returns the config without its first line, or `None` if the copy is truncated or fails its checksum.
fn strip_checksum(copy: &str) -> Option<&str> {
    match copy.strip_prefix(CHECKSUM_PREFIX) {
        Some(rest) => {
            let (fingerprint, source) = rest.split_once('\n')?;
            (fingerprint == text::fingerprint(source)).then_some(source)
        }
        // An older gt wrote no checksum line. Accept such a copy, unless it could be a truncated first line.
        None => (!CHECKSUM_PREFIX.starts_with(copy)).then_some(copy),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_truncated_copy_is_rejected() {
        let source = "[agents.a]\ncommand = ['a']\n[agents.b]\ncommand = ['b']\n";
        let with_checksum = add_checksum(source);
        assert!((0..with_checksum.len()).all(|length| strip_checksum(&with_checksum[..length]).is_none()));
        assert_eq!(
            [&with_checksum, source, &add_checksum("")].map(strip_checksum),
            [Some(source), Some(source), Some("")]
        );
    }
}
