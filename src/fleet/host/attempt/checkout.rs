//! The git side of an attempt: the host's clone of a rig, and the worktree of each job.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};

use super::HostAttempt;
use crate::context::Context;
use crate::github::token::Keyring;
use crate::os::disk;
use crate::os::git::{Git, Login};
use crate::rig::Rig;
use crate::text;
use crate::town::lock::Lock;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out;
use crate::worker::git::copied_files::CopiedFiles;
use crate::worker::git::worktree::Worktree;
use crate::worker::git::{status, transfer};
use crate::worker::model::job::Job;
use crate::worker::model::remote_step::{StepTask, is_commit};
use crate::worker::model::step_kind::StepKind;
use crate::worker::step::trial;

/// How long to wait for the clone's lock. This is longer than the time limit of a git command.
const CLONE_LOCK_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// What `push_work` has pushed to the attempt's ref.
pub enum PushedWork {
    Commit(String),
    /// There was nothing to push: the step is a review, its worktree is gone, or its head has not moved.
    Nothing,
}

/// The files that were left out of the commits and moved to safety.
pub struct KeptFiles {
    pub folder: PathBuf,
    /// The files' paths, relative to `folder`.
    pub files: Vec<PathBuf>,
}

/// Locks a rig's clone. Two fetches at once would fail on each other's ref locks.
fn lock(context: &Context, rig: &str) -> Result<Lock> {
    context
        .town
        .try_lock(&format!("clone-{rig}"), CLONE_LOCK_TIMEOUT)?
        .context("timed out waiting for the lock on the host's clone")
}

fn login(context: &Context, rig: Rig) -> Result<Option<Login>> {
    Ok(rig.login(rig.token(context, &mut Keyring::new(false))?.as_ref()))
}

/// Clones or fetches the repository, tries a push, and tries the rig's commands on the base. A host that cannot do all
/// that takes no jobs, and so uses up none of their attempts.
pub fn probe(context: &Context, rig: Rig, base: &str) -> Result<()> {
    let fetch_and_push = || {
        let _lock = lock(context, rig.name)?;
        let clone = RigClone::of_host(context, rig, login(context, rig)?)?;
        clone.fetch(base).and_then(|()| clone.check_may_push())
    };
    fetch_and_push().context("it cannot fetch and push")?;
    if trial::has_work(context, rig) { trial::run(context, rig, base) } else { Ok(()) }
}

/// Returns the job's worktree, which need not exist yet.
pub fn tree(context: &Context, job: &Job) -> Worktree {
    let git = Git { dir: context.town.clone_folder(&job.worker.rig) };
    let clone = RigClone { git, remote: "origin".into(), login: None };
    Worktree { git: Git { dir: job.file_paths(&context.town).tree }, clone, branch: job.branch() }
}

/// Returns the path of the file that marks a checkout as complete. The file is outside the worktree and is written
/// last, because the files missing from a partial checkout would be pushed as deletions.
fn completion_marker(context: &Context, job: &Job) -> PathBuf {
    job.file_paths(&context.town).folder.join("checked-out")
}

/// Creates the job's worktree at the task's start commit, in place of any earlier one.
pub fn create(context: &Context, rig: Rig, job: &Job, task: &StepTask) -> Result<()> {
    ensure!(
        task.merging.iter().chain([&task.start]).all(|it| is_commit(it)),
        "the job has an invalid commit id"
    );
    remove(context, job)?;
    let tree = tree(context, job);
    {
        let _lock = lock(context, rig.name)?;
        let clone = RigClone { login: login(context, rig)?, ..self::tree(context, job).clone };
        clone.fetch(&task.base)?;
        clone.fetch_transfers(task.issue)?;
        let path = tree.git.dir.to_string_lossy();
        clone.git.run(&[
            "worktree",
            "add",
            "--quiet",
            "--no-track",
            "-B",
            &tree.branch,
            &path,
            &task.start,
        ])?;
    }
    if task.step_kind != StepKind::Review {
        transfer::unpack(&tree.git)?;
    }
    if let Some(commit) = &task.merging {
        tree.merge(commit, &task.base)?;
    }
    disk::write_durably(&job.file_paths(&context.town).issue_file, task.issue_text.as_bytes())?;
    Ok(disk::write_durably(&completion_marker(context, job), b"")?)
}

/// Whether the job has a complete checkout.
pub fn is_complete(context: &Context, job: &Job) -> bool {
    completion_marker(context, job).exists() && job.file_paths(&context.town).tree.exists()
}

/// Pushes the job's work to the attempt's own ref. Uncommitted changes are committed first, unless the work has been
/// verified, in which case they are only the verification's leftovers.
pub fn push_work(
    context: &Context,
    job: &Job,
    attempt: &HostAttempt,
    is_verified: bool,
) -> Result<PushedWork> {
    let Worktree { git, clone, branch } = tree(context, job);
    let StepTask { issue, step_kind, start, .. } = &attempt.task;
    if *step_kind == StepKind::Review || !is_complete(context, job) {
        return Ok(PushedWork::Nothing);
    }
    if !is_verified {
        transfer::pack(&git)?;
    }
    let rig = Rig::find(&context.config, &job.worker.rig)?;
    let clone = RigClone { login: login(context, rig)?, ..clone };
    let head = git.head()?;
    let unpushed = ["HEAD", &branch, "--not", start];
    let private = CopiedFiles::of(&context.town, rig)?.find_in_commits(&git, &unpushed)?;
    ensure!(
        private.is_empty(),
        "its commits hold copied files, which are never published: {}",
        text::paths(&private)
    );
    // The agent may have left the branch, for example in the middle of a rebase. Push the branch's tip too.
    if !status::is_on_branch(&git, &branch)?
        && let Some(tip) = git.commit_at(&format!("refs/heads/{branch}"))?
    {
        clone.push_transfer(*issue, &format!("{}-branch", attempt.fence), &tip)?;
    }
    if head == *start {
        return Ok(PushedWork::Nothing);
    }
    clone.push_transfer(*issue, &attempt.fence.to_string(), &head).map(|()| PushedWork::Commit(head))
}

fn kept_folder(context: &Context, job: &Job, fence: u64) -> PathBuf {
    context.town.root().join(format!("kept/{}-{}-{fence}", job.worker.rig, job.worker.issue))
}

/// Moves the files that were left out of the commits to a folder under `kept/`. Returns `None` if there are none.
pub fn keep_left_out(context: &Context, job: &Job, fence: u64) -> Result<Option<KeptFiles>> {
    let git = tree(context, job).git;
    let kept = kept_folder(context, job, fence);
    let files = if is_complete(context, job) { left_out::present(&git)? } else { Vec::new() };
    for file in &files {
        disk::make_parent(&kept.join(file))?;
        fs::rename(git.dir.join(file), kept.join(file))?;
    }
    Ok((!files.is_empty()).then_some(KeptFiles { folder: kept, files }))
}

/// Moves the whole worktree to a folder under `kept/`, and returns that folder. This makes room for the worker's next
/// step.
pub fn keep_worktree(context: &Context, job: &Job, fence: u64) -> Result<PathBuf> {
    let Worktree { git, clone, .. } = tree(context, job);
    let kept = kept_folder(context, job, fence);
    if let Ok(head) = git.head() {
        clone.git.run(&["update-ref", &format!("refs/gt/kept/{}-{fence}", job.worker.issue), &head])?;
    }
    disk::make_parent(&kept)?;
    fs::rename(&git.dir, &kept)?;
    // The `.git` file points to a worktree that git is about to forget.
    let _ = fs::remove_file(kept.join(".git"));
    Ok(kept)
}

/// Deletes the job's worktrees, its branch, the refs that were fetched for it, and its folder.
pub fn remove(context: &Context, job: &Job) -> Result<()> {
    let Worktree { git, clone, branch } = tree(context, job);
    let places = job.file_paths(&context.town);
    let _ = fs::remove_file(completion_marker(context, job));
    let _lock = lock(context, &job.worker.rig)?;
    for path in [&git.dir, &places.review, &places.scratch]
        .into_iter()
        .filter(|path| **path == git.dir || path.exists())
    {
        clone.discard_worktree(path)?;
    }
    clone.git.run(&["update-ref", "-d", &format!("refs/heads/{branch}")])?;
    clone.forget_transfers(job.worker.issue)?;
    let _ = fs::remove_dir_all(places.folder);
    Ok(())
}
