//! Removes the lock files that a killed git leaves in a worker's worktree. Every later git command would fail on them.

use std::path::PathBuf;

use anyhow::Result;

use crate::os::git::Git;
use crate::os::process_list;
use crate::rig::fault::Fault;

/// Removes the locks on the worktree's index, its HEAD and its branch. If a git still runs in the worktree, it may hold
/// them, and this fails as an outage does.
pub fn remove(git: &Git) -> Result<()> {
    let branch = git.output(&["symbolic-ref", "--quiet", "HEAD"])?.stdout;
    let branch = Some(branch.trim()).filter(|name| name.starts_with("refs/heads/gt/"));
    let names =
        Vec::from_iter(["index", "HEAD"].into_iter().chain(branch).map(|name| format!("{name}.lock")));
    let args =
        Vec::from_iter(["rev-parse"].into_iter().chain(names.iter().flat_map(|it| ["--git-path", it])));
    let mut locks = Vec::<PathBuf>::from_iter(git.run(&args)?.lines().map(|path| git.dir.join(path)));
    locks.retain(|lock| lock.exists());
    let Some(first) = locks.first() else { return Ok(()) };
    if let Some(pid) = running_git(git)? {
        return Err(Fault::Outage(format!(
            "git (pid {pid}) runs in its worktree, and may hold {}",
            first.display()
        ))
        .into());
    }
    for lock in &locks {
        match std::fs::remove_file(lock) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => return Err(error.into()),
            Ok(()) | Err(_) => tracing::info!("removed the stale {}", lock.display()),
        }
    }
    Ok(())
}

fn running_git(git: &Git) -> Result<Option<i32>> {
    let worktree = git.dir.canonicalize()?;
    let mut gits =
        process_list::list_all()?.into_iter().filter(|it| it.name == "git" || it.name.starts_with("git-"));
    Ok(gits.find(|it| it.works_in(&worktree)).map(|it| it.pid))
}
