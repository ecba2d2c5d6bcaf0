//! An entry of a rig's `copy`: the files of the clone that every worktree gets too.

use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use serde::Deserialize;

const OPTIONS: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

/// A path from the top of the clone, in which `*`, `?` and `**` are wildcards.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct CopiedPath(Pattern);

impl CopiedPath {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// The files and folders in `clone` that the entry names, relative to `clone`.
    pub fn find_in(&self, clone: &Path) -> Vec<PathBuf> {
        let pattern = format!("{}/{}", Pattern::escape(&clone.to_string_lossy()), self.0);
        let found = glob::glob_with(&pattern, OPTIONS).into_iter().flatten().flatten();
        let relative =
            found.filter(|it| it.exists()).filter_map(|it| Some(it.strip_prefix(clone).ok()?.to_owned()));
        relative.filter(|path| !path.iter().any(|part| part == ".git")).collect()
    }
}

impl TryFrom<String> for CopiedPath {
    type Error = String;

    fn try_from(written: String) -> Result<CopiedPath, String> {
        let path = written.trim().trim_start_matches("./").trim_end_matches('/');
        if path.starts_with('~') || path.split('/').any(|part| ["", ".", "..", ".git"].contains(&part)) {
            return Err(format!(
                "{written:?} is not a path inside the clone; write one like \".env\" or \"config/*.pem\""
            ));
        }
        Pattern::new(path)
            .map(CopiedPath)
            .map_err(|error| format!("{written:?} is not a pattern: {}", error.msg))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_stays_inside_the_clone() {
        for entry in ["", ".", "/etc/passwd", "~/.env", "../.env", "a/../../b", ".git/config", "a/["] {
            assert!(CopiedPath::try_from(entry.to_owned()).is_err(), "{entry}");
        }
    }

    #[test]
    fn an_entry_finds_files_and_folders_but_nothing_of_gits_own() {
        let folder = tempfile::Builder::new().prefix("[clone]").tempdir().unwrap();
        for file in [".env", ".env.local", "web/.env", "certs/a.pem", ".git/.env"] {
            crate::os::disk::write_durably(&folder.path().join(file), b"").unwrap();
        }
        let found = |entry: &str| {
            crate::text::paths(CopiedPath::try_from(entry.to_owned()).unwrap().find_in(folder.path()))
        };
        assert_eq!(
            [".env*", "**/.env", "./certs/", "no"].map(found),
            [".env, .env.local", ".env, web/.env", "certs", ""]
        );
    }
}
