//! A *mirror* is a folder of `gt`'s that shows the user's settings to a CLI, with `gt`'s own files among them.
//!
//! In this module, `ours` is a path in the mirror, and `theirs` is the user's matching path. Nothing here writes
//! through a link.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::os::disk;

/// Makes `ours` mirror `theirs`, and leaves room for `own_files`, which the caller writes afterwards.
pub fn refresh(ours: &Path, theirs: &Path, own_files: &[PathBuf]) -> io::Result<()> {
    if !contains_any(ours, own_files) {
        return link(ours, theirs);
    }
    if ours.is_symlink() {
        fs::remove_file(ours)?;
    }
    disk::make_folder(ours)?;
    for name in names_in(theirs)?.into_iter().chain(names_in(ours)?) {
        let ours = ours.join(&name);
        let theirs = theirs.join(&name);
        if contains_any(&ours, own_files) {
            rebuild(&ours, &theirs, own_files)
        } else {
            link(&ours, &theirs)
        }?;
    }
    Ok(())
}

fn contains_any(folder: &Path, files: &[PathBuf]) -> bool {
    files.iter().any(|file| file.starts_with(folder))
}

/// Recreates an entry that is or contains one of `own_files`, such as a folder of rules. The user's files are copied
/// into it, because a CLI that skipped links would lose the user's rules.
fn rebuild(ours: &Path, theirs: &Path, own_files: &[PathBuf]) -> io::Result<()> {
    match ours.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(ours)?,
        Ok(_) => fs::remove_file(ours)?,
        Err(_) => {}
    }
    if own_files.iter().any(|file| file == ours) {
        return Ok(());
    }
    disk::make_folder(ours)?;
    for name in names_in(theirs)?.into_iter().filter(|name| !contains_any(&ours.join(name), own_files)) {
        let ours = ours.join(&name);
        let theirs = theirs.join(&name);
        if theirs.is_file() { fs::copy(theirs, ours).map(drop) } else { symlink(theirs, ours) }?;
    }
    Ok(())
}

/// Links `ours` to `theirs`. A CLI that saves by renaming turns the link into a file, which is kept until the user's
/// file is newer.
fn link(ours: &Path, theirs: &Path) -> io::Result<()> {
    let changed = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    match ours.symlink_metadata() {
        Ok(found) if found.is_symlink() => fs::remove_file(ours)?,
        Ok(found) if found.is_file() && changed(theirs) > changed(ours) => fs::remove_file(ours)?,
        Ok(_) => return Ok(()),
        Err(_) => disk::make_parent(ours)?,
    }
    if theirs.exists() { symlink(theirs, ours) } else { Ok(()) }
}

fn names_in(folder: &Path) -> io::Result<Vec<std::ffi::OsString>> {
    match fs::read_dir(folder) {
        Ok(entries) => entries.map(|entry| Ok(entry?.file_name())).collect(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mirror_follows_the_users_folder_and_never_changes_it() {
        let folder = tempfile::tempdir().unwrap();
        let ours = folder.path().join("ours");
        let theirs = folder.path().join("theirs");
        let write = |path: PathBuf, text: &str| disk::write_by_rename(&path, text.as_bytes()).unwrap();
        let read = |name: &str| fs::read_to_string(ours.join(name)).unwrap_or_default();
        let own_files = [ours.join("rules/gt")];
        for name in ["login", "settings", "rules/deny", "rules/gone", "rules/gt"] {
            write(theirs.join(name), "theirs");
        }
        refresh(&ours, &theirs, &own_files).unwrap();
        write(ours.join("rules/gt"), "ours");
        write(ours.join("login"), "refreshed");
        fs::remove_file(theirs.join("rules/gone")).unwrap();

        refresh(&ours, &theirs, &own_files).unwrap();
        assert_eq!(
            ["login", "settings", "rules/deny", "rules/gone"].map(read),
            ["refreshed", "theirs", "theirs", ""]
        );
        assert_eq!(fs::read_to_string(theirs.join("rules/gt")).unwrap(), "theirs");

        let later = std::time::SystemTime::now() + std::time::Duration::from_secs(9);
        fs::File::open(theirs.join("login")).unwrap().set_modified(later).unwrap();
        refresh(&ours, &theirs, &own_files).unwrap();
        assert_eq!(read("login"), "theirs");
    }
}
