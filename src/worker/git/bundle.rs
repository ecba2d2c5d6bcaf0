//! Git bundles, in which a worker's unverified work travels between the town and its hosts without reaching GitHub.
//!
//! A bundle's tip is an *envelope*: a commit that is on no branch. Its first parent is the work itself, and its other
//! parents are stashes and the like. Its files are what git would otherwise leave behind: the worktree's unpublished
//! files, and the content of LFS files.

use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use bytesize::ByteSize;

use super::commit::left_out::{self, LeftOut, exists};
use super::{lfs, status};
use crate::os::git::Git;
use crate::os::{clock, disk};
use crate::text;

/// The envelope's folder for the files that stay unpublished.
const LEFT_OUT_FOLDER: &str = "left-out";
/// The envelope's folder for the content of LFS files, each under its object id.
const LFS_FOLDER: &str = "lfs";
const EXECUTABLE_MODE: &str = "100755";

/// What to put in a bundle.
pub struct BundleContents<'a> {
    /// The commit that holds the work.
    pub head: &'a str,
    /// The other commits that must not be lost, such as stashes.
    pub other_commits: Vec<String>,
    /// The commits and refs that the receiver has already.
    pub known: Vec<String>,
    /// The unpublished files to send along.
    pub left_out: Vec<PathBuf>,
}

/// The error for work that does not fit in a bundle.
#[derive(Debug, thiserror::Error)]
#[error("its work takes {}, and fleet.max_bundle is {}", ByteSize(*size), ByteSize(*limit))]
pub struct TooLarge {
    size: u64,
    limit: u64,
}

/// One file of an envelope.
struct EnclosedFile {
    path: PathBuf,
    blob: String,
    is_executable: bool,
}

/// The unpublished files that can travel in a bundle of at most `limit` bytes. They may take up a quarter of it.
pub fn left_out_that_fit(git: &Git, limit: u64) -> Result<Vec<PathBuf>> {
    let mut room = limit / 4;
    let mut files = left_out::present(git)?;
    files.retain(|file| {
        let details = git.dir.join(file).symlink_metadata().ok().filter(|it| it.is_file());
        details.and_then(|it| room.checked_sub(it.len())).map(|left| room = left).is_some()
    });
    Ok(files)
}

impl BundleContents<'_> {
    /// Writes the bundle to `file`, and returns the id of its envelope, to which the ref `name` then points. Fails with
    /// `TooLarge` if the bundle has more than `limit` bytes.
    pub fn write(&self, git: &Git, name: &str, file: &Path, limit: u64) -> Result<String> {
        let known = Vec::from_iter(self.known.iter().map(String::as_str));
        let commits =
            Vec::from_iter([self.head].into_iter().chain(self.other_commits.iter().map(String::as_str)));
        let lfs_objects = lfs::local_objects(git, &[&commits[..], &["--not", "--remotes"], &known].concat())?;
        let size = lfs_objects.values().filter_map(|path| path.metadata().ok()).map(|it| it.len()).sum();
        ensure!(size <= limit, TooLarge { size, limit });
        let files =
            (self.left_out.iter().map(|file| (Path::new(LEFT_OUT_FOLDER).join(file), git.dir.join(file))))
                .chain(lfs_objects.into_iter().map(|(id, source)| (Path::new(LFS_FOLDER).join(id), source)));
        git.bytes(&["fast-import", "--quiet", "--force"], &envelope_script(name, &commits, files)?)?;

        disk::make_parent(file)?;
        let partial = file.with_extension("partial");
        let create =
            ["bundle", "create", "--quiet", &partial.to_string_lossy(), "--ignore-missing", name, "--not"];
        git.run(&[&create[..], &known].concat())?;
        let size = partial.metadata()?.len();
        if size > limit {
            fs::remove_file(&partial)?;
            return Err(TooLarge { size, limit }.into());
        }
        fs::File::open(&partial)?.sync_all()?;
        fs::rename(&partial, file)?;
        git.commit_at(name)?.context("git has made no commit for the bundle")
    }
}

/// Returns the input for `git fast-import` that makes an envelope at the ref `name`. Each of `files` is a path in the
/// envelope, and the file to read for it.
fn envelope_script(
    name: &str,
    parents: &[&str],
    files: impl Iterator<Item = (PathBuf, PathBuf)>,
) -> Result<Vec<u8>> {
    let mut script = Vec::new();
    // The random part gives each envelope an id of its own, which also names the bundle in NATS.
    let message = format!("Envelope {}\n", text::random_id());
    let time = clock::now().wall.timestamp();
    write!(
        script,
        "commit {name}\ncommitter gt <gt@localhost> {time} +0000\ndata {}\n{message}",
        message.len()
    )?;
    for (index, parent) in parents.iter().enumerate() {
        writeln!(script, "{} {parent}", if index == 0 { "from" } else { "merge" })?;
    }
    writeln!(script, "deleteall")?;
    for (path, source) in files {
        let content = fs::read(&source).with_context(|| format!("cannot read {}", source.display()))?;
        let mode =
            if source.metadata()?.permissions().mode() & 0o100 == 0 { "100644" } else { EXECUTABLE_MODE };
        let quoted =
            String::from_iter(path.as_os_str().as_bytes().iter().map(|byte| format!("\\{byte:03o}")));
        writeln!(script, "M {mode} inline \"{quoted}\"\ndata {}", content.len())?;
        script.extend(content);
        script.push(b'\n');
    }
    Ok(script)
}

/// Takes a bundle's commits and LFS files into the repository, and returns the commit that holds its work.
pub fn read(git: &Git, file: &Path, envelope: &str) -> Result<String> {
    git.run(&["bundle", "unbundle", &file.to_string_lossy()])?;
    let head =
        git.commit_at(&format!("{envelope}^"))?.context("the bundle is not the one that was announced")?;
    for object in files_in(git, envelope, LFS_FOLDER)? {
        lfs::store_object(git, &git.bytes(&["cat-file", "blob", &object.blob], b"")?)?;
    }
    Ok(head)
}

/// Writes an envelope's unpublished files into the worktree, and marks them as left out. Nothing is overwritten.
pub fn restore_left_out(git: &Git, envelope: &str) -> Result<()> {
    let mut files = files_in(git, envelope, LEFT_OUT_FOLDER)?;
    files.retain(|file| is_free_place(git, &file.path));
    if files.is_empty() {
        return Ok(());
    }
    LeftOut::update(git, |record| record.add(files.iter().map(|file| &file.path)))?;
    for EnclosedFile { path, blob, is_executable } in files {
        let path = git.dir.join(path);
        disk::write_by_rename(&path, &git.bytes(&["cat-file", "blob", &blob], b"")?)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(if is_executable { 0o755 } else { 0o644 }))?;
    }
    Ok(())
}

/// Deletes the unpublished files that are still exactly as an envelope has them. The host that was sent them may have
/// committed or deleted them, and sends the others back.
pub fn remove_left_out(git: &Git, envelope: &str) -> Result<()> {
    let present = left_out::present(git)?;
    for file in files_in(git, envelope, LEFT_OUT_FOLDER)?.iter().filter(|file| present.contains(&file.path)) {
        let path = git.dir.join(&file.path);
        if fs::read(&path).ok() == Some(git.bytes(&["cat-file", "blob", &file.blob], b"")?) {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

/// Adds the stashes of `branch` that an envelope holds to the clone's list of stashes. Returns the envelope's remaining
/// commits, besides the work itself.
pub fn restore_stashes(git: &Git, envelope: &str, branch: &str) -> Result<Vec<String>> {
    let listed = status::stashes_of(git, branch)?;
    let mut others = Vec::new();
    for commit in git.run(&["rev-parse", &format!("{envelope}^@")])?.lines().skip(1) {
        let subject = git.run(&["log", "-1", "--no-show-signature", "--format=%s", commit])?;
        if status::branch_of_stash(&subject) != Some(branch) {
            others.push(commit.to_owned());
        } else if !listed.iter().any(|it| it.commit == commit) {
            let args = ["stash", "store", "--message", &subject, commit];
            git.run_as_author(&args)?;
        }
    }
    Ok(others)
}

/// Lists the files in one of an envelope's folders, with their paths from that folder.
fn files_in(git: &Git, envelope: &str, folder: &str) -> Result<Vec<EnclosedFile>> {
    let parse = |line: PathBuf| {
        let line = line.as_os_str().as_bytes();
        let (details, path) = line.split_at(line.iter().position(|byte| *byte == b'\t')?);
        let [mode, "blob", blob] = Vec::from_iter(str::from_utf8(details).ok()?.split(' '))[..] else {
            return None;
        };
        let path = Path::new(std::ffi::OsStr::from_bytes(&path[1..])).strip_prefix(folder).ok()?;
        Some(EnclosedFile { path: path.into(), blob: blob.into(), is_executable: mode == EXECUTABLE_MODE })
    };
    let lines = git.paths(&["ls-tree", "-r", "-z", "--full-tree", envelope, "--", folder])?;
    Ok(lines.into_iter().filter_map(parse).collect())
}

/// Whether a new file can be written at `path`, which came from another machine, and would be inside the worktree.
fn is_free_place(git: &Git, path: &Path) -> bool {
    let is_plain = |part| matches!(part, Component::Normal(name) if !name.eq_ignore_ascii_case(".git"));
    let is_folder_or_absent =
        |it: &Path| git.dir.join(it).symlink_metadata().ok().is_none_or(|it| it.is_dir());
    path.components().all(is_plain)
        && !exists(&git.dir.join(path))
        && path.ancestors().skip(1).all(is_folder_or_absent)
}
