//! A pattern for paths in a repository, written as in `.gitignore`.

use std::path::Path;

use glob::{MatchOptions, Pattern};
use serde::Deserialize;

/// One pattern of a rig's `protected_paths`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct PathPattern(Pattern);

impl PathPattern {
    /// Whether the pattern matches `path` or a folder that contains it. Case is ignored, because some file systems
    /// ignore it.
    pub fn matches(&self, path: &Path) -> bool {
        let options =
            MatchOptions { case_sensitive: false, require_literal_separator: true, ..MatchOptions::new() };
        let mut folders = path.ancestors().filter(|it| !it.as_os_str().is_empty());
        folders.any(|it| self.0.matches_with(&it.to_string_lossy(), options))
    }
}

impl TryFrom<String> for PathPattern {
    type Error = String;

    fn try_from(written: String) -> Result<PathPattern, String> {
        let pattern = written.trim().trim_end_matches('/');
        let relative = pattern.trim_start_matches("./").trim_start_matches('/');
        if relative.is_empty() || relative.starts_with(['~', '!']) || relative.split('/').any(|it| it == "..")
        {
            return Err(format!(
                "{written:?} names no path in the repository; write one like \"ci/\" or \"*.lock\""
            ));
        }
        if relative.contains(['{', '}']) {
            return Err(format!("{written:?} has braces, which are not expanded; list each pattern"));
        }
        let anywhere = if pattern.contains('/') { "" } else { "**/" };
        Pattern::new(&format!("{anywhere}{relative}"))
            .map(PathPattern)
            .map_err(|error| format!("{written:?} is not a pattern: {}", error.msg))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_gitignore() {
        let cases = [
            (".github/**", ".github/workflows/ci.yml", true),
            (".github/workflows/", ".github/workflows/ci.yml", true),
            ("./ci", "ci/run", true),
            ("CODEOWNERS", "docs/CODEOWNERS", true),
            ("*.lock", "web/yarn.lock", true),
            ("/Makefile", "web/Makefile", false),
            ("ci/*.sh", "ci/old/run.sh", false),
            ("ci", "src/circle.rs", false),
        ];
        for (pattern, path, expected) in cases {
            let matches = PathPattern::try_from(pattern.to_owned()).unwrap().matches(path.as_ref());
            assert_eq!(matches, expected, "{pattern} {path}");
        }
    }

    #[test]
    fn a_pattern_that_would_protect_nothing_is_refused() {
        for pattern in ["", "/", "!ci", "~/shop/ci", "../ci", "*.{yml,yaml}", "ci/[", "ci**"] {
            assert!(PathPattern::try_from(pattern.to_owned()).is_err(), "{pattern}");
        }
    }
}
