//! Creating private folders, and writing files atomically so that no reader sees one half written.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use tempfile::NamedTempFile;

/// The name prefix of a temporary file that is about to be renamed into place.
pub const STAGED_PREFIX: &str = ".gt-staged-";

/// Creates a folder and any missing parents, with mode 0700.
pub fn make_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Creates the folder that will contain `path`, with mode 0700.
pub fn make_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), make_folder)
}

/// Creates the folder for a socket in a shared place such as /tmp, and fails unless only this user can enter it. Anyone
/// who can reach our sockets can type into every agent, or take the GitHub token.
pub fn make_private_parent(socket: &Path) -> io::Result<()> {
    make_parent(socket)?;
    let folder = folder_of(socket).symlink_metadata()?;
    if folder.is_dir() && folder.uid() == nix::unistd::geteuid().as_raw() && folder.mode() & 0o077 == 0 {
        Ok(())
    } else {
        Err(io::Error::other("it must be a folder of yours with mode 0700"))
    }
}

/// Replaces a file atomically, without syncing it to disk. Use it for state that will soon be written again.
pub fn write_by_rename(path: &Path, content: &[u8]) -> io::Result<()> {
    stage(path, content)?.persist(path)?;
    Ok(())
}

/// Replaces a file atomically and syncs it to disk, so that it survives a power cut. An existing file keeps its
/// permissions.
pub fn write_durably(path: &Path, content: &[u8]) -> io::Result<()> {
    let staged = stage(path, content)?;
    if let Ok(existing) = fs::metadata(path) {
        staged.as_file().set_permissions(existing.permissions())?;
    }
    staged.as_file().sync_all()?;
    staged.persist(path)?;
    fs::File::open(folder_of(path))?.sync_all()
}

/// Replaces `link` atomically with a symbolic link to `target`.
pub fn link_by_rename(link: &Path, target: &Path) -> io::Result<()> {
    make_parent(link)?;
    let make = |staged: &Path| std::os::unix::fs::symlink(target, staged);
    tempfile::Builder::new().prefix(STAGED_PREFIX).make_in(folder_of(link), make)?.persist(link)?;
    Ok(())
}

/// Writes `content` to a temporary file next to `path`.
fn stage(path: &Path, content: &[u8]) -> io::Result<NamedTempFile> {
    make_parent(path)?;
    let mut staged = NamedTempFile::with_prefix_in(STAGED_PREFIX, folder_of(path))?;
    staged.write_all(content)?;
    Ok(staged)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new("."))
}
