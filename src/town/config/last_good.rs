//! The copy of the config that the daemon last accepted. Its first line vouches for the rest, since a copy
//! that was cut short could be a valid town with fewer agents.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::os::disk;
use crate::text;
use crate::town::{Town, text_file};

const SEAL: &str = "# gt's copy of town.toml: ";

pub fn read(path: &Path) -> Option<String> {
    unseal(&text_file::read(path).ok()?).map(String::from)
}

/// Also mends a copy that is torn or deleted.
pub fn keep(town: &Town, source: &str) -> Result<()> {
    let path = town.last_good_config();
    let sealed = seal(source);
    if text_file::read(&path).is_ok_and(|found| found == sealed) {
        return Ok(());
    }
    disk::write_durably(&path, sealed.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
}

pub fn forget(town: &Town) {
    let _ = fs::remove_file(town.last_good_config());
}

fn seal(source: &str) -> String {
    format!("{SEAL}{}\n{source}", text::fingerprint(source))
}

fn unseal(copy: &str) -> Option<&str> {
    match copy.strip_prefix(SEAL) {
        Some(rest) => {
            let (fingerprint, source) = rest.split_once('\n')?;
            (fingerprint == text::fingerprint(source)).then_some(source)
        }
        // An older gt wrote no seal.
        None => (!SEAL.starts_with(copy)).then_some(copy),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_counts_only_whole() {
        let source = "[agents.a]\ncommand = ['a']\n[agents.b]\ncommand = ['b']\n";
        let sealed = seal(source);
        assert!((0..sealed.len()).all(|length| unseal(&sealed[..length]).is_none()));
        assert_eq!([&sealed, source, &seal("")].map(unseal), [Some(source), Some(source), Some("")]);
    }
}
