//! Finding the parts of a change that could make the checks pass without the code being right.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::BranchChange;
use crate::os::git::Git;
use crate::town::config::PathPattern;

const TEST_FOLDERS: [&str; 7] = ["test", "tests", "spec", "specs", "__tests__", "e2e", "integration_test"];

/// The changed files that match one of the `protected` patterns.
pub fn protected_files(branch: &BranchChange, protected: &[PathPattern]) -> Vec<PathBuf> {
    let paths = branch.files.iter().map(|file| &file.path);
    paths.filter(|path| protected.iter().any(|pattern| pattern.matches(path))).cloned().collect()
}

/// The test files that are deleted, emptied, or moved to where a test runner would no longer find them.
pub fn removed_tests(git: &Git, branch: &BranchChange) -> Result<Vec<PathBuf>> {
    let mut removed = Vec::new();
    for file in branch.files.iter().filter(|file| is_test(&file.path)) {
        let Some(before) = file.before.as_ref().filter(|it| it.is_file()) else { continue };
        let is_blank = |version| git.content(version).map(|content| content.trim_ascii().is_empty());
        let is_gone = file.after.as_ref().filter(|it| it.is_file()).map_or(Ok(true), is_blank)?;
        if is_gone && !is_blank(before)? {
            removed.push(file.path.clone());
        }
    }
    if !removed.is_empty() {
        let renames = git.renames(&branch.merge_base, &branch.head)?;
        removed.retain(|path| !renames.iter().any(|(old, new)| old == path && stays_a_test(old, new)));
    }
    Ok(removed)
}

fn is_test(path: &Path) -> bool {
    let is_test_folder = |name: &std::ffi::OsStr| {
        let name = name.to_string_lossy();
        TEST_FOLDERS.contains(&&*name.to_lowercase())
            || ["Tests", ".Test", "-tests", "_tests"].iter().any(|it| name.ends_with(it))
    };
    has_test_name(path) || path.parent().is_some_and(|folder| folder.iter().any(is_test_folder))
}

/// Whether the file is named like `test_tax.py`, `tax_test.go`, `tax.spec.ts`, `TaxTest.java` or `tests.rs`.
fn has_test_name(path: &Path) -> bool {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let words = Vec::from_iter(stem.split(['_', '.', '-']));
    let first = words[0];
    let last = words[words.len() - 1];
    ["test", "tests", "conftest"].contains(&first)
        || path.extension().is_some_and(|it| it == "t" || it == "feature" || it == "bats")
        || (words.len() > 1 && ["test", "tests", "spec", "cy"].contains(&last))
        || ["Test", "Tests", "Spec"].iter().any(|ending| last.ends_with(ending))
}

/// Whether a test runner would still find a test that is renamed from `old` to `new`.
fn stays_a_test(old: &Path, new: &Path) -> bool {
    is_test(new) && old.extension() == new.extension() && (has_test_name(new) || !has_test_name(old))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_file_is_known_by_its_folder_or_its_name() {
        let tests = "tests/app.sh a/__tests__/b.js Tests/A.swift test_tax.py tax_test.go a.spec.ts TaxTest.java a/tests.rs Shop.Tests/Cart.cs t/basic.t";
        let others =
            "src/latest.rs contest.py attest/main.go docs/spec.md testimonials.html tests-are-fun/.keep";
        assert_eq!(Vec::from_iter(tests.split(' ').filter(|it| !is_test(it.as_ref()))), [""; 0]);
        assert_eq!(Vec::from_iter(others.split(' ').filter(|it| is_test(it.as_ref()))), [""; 0]);
    }

    #[test]
    fn a_moved_test_must_still_be_found_by_a_runner() {
        let moves = ["tests/unit/test_tax.py", "tests/test_tax.py.off", "tests/tax.py", "attic/tax.py"];
        let stays = moves.map(|new| stays_a_test("tests/test_tax.py".as_ref(), new.as_ref()));
        assert_eq!(stays, [true, false, false, false]);
    }
}
