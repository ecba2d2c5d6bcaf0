//! The git side of an attempt: the host's clone of a rig, and the worktree of each job.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};

use crate::address;
use crate::agent::model::assignment::Assignment;
use crate::context::Context;
use crate::os::disk;
use crate::os::git::Git;
use crate::rig::Rig;
use crate::rig::fault::Fault;
use crate::town::lock::Lock;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out::LeftOut;
use crate::worker::git::worktree::Worktree;
use crate::worker::git::{bundle, status, transfer};
use crate::worker::model::job::Job;
use crate::worker::model::remote_step::StepTask;
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::trial::TRIAL_NUMBER;
use crate::worker::step::{assign, own_run, trial};

/// How long to wait for the clone's lock. This is longer than the time limit of a git command.
const CLONE_LOCK_TIMEOUT: Duration = Duration::from_secs(30 * 60);

const CHECK_TRIAL_EVERY: Duration = Duration::from_millis(100);

/// Locks a rig's clone. Two fetches at once would fail on each other's ref locks.
fn lock(context: &Context, rig: &str) -> Result<Lock> {
    context
        .town
        .try_lock(&format!("clone-{rig}"), CLONE_LOCK_TIMEOUT)?
        .context("timed out waiting for the lock on the host's clone")
}

/// Clones or fetches the repository, and tries the rig's commands on the base as a town does. A host that cannot do that
/// takes no jobs.
pub fn try_rig(context: &Context, rig: Rig, base: &str) -> Result<()> {
    let fetch = || {
        let _lock = lock(context, rig.name)?;
        RigClone::open_own(context, rig, rig.find_login(context, false)?)?.fetch(base)
    };
    fetch().context("it cannot fetch the repository")?;
    if !trial::has_work(context, rig) {
        return Ok(());
    }
    let address = address::of_worker(rig.name, TRIAL_NUMBER);
    assign::clear(context, &address)?;
    own_run::start_trial(context, rig, base)?;
    let outcome = loop {
        match context.store.get::<Assignment>(&address)?.context("its trial was called off")?.outcome {
            Some(outcome) => break outcome,
            None => std::thread::sleep(CHECK_TRIAL_EVERY),
        }
    };
    assign::clear(context, &address)?;
    own_run::fault_of_trial(&outcome, base).map_or(Ok(()), |fault| Err(fault.into()))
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

/// Creates the job's worktree at the task's start commit, in place of any earlier one. The task's bundle must have
/// been downloaded.
pub fn create(context: &Context, rig: Rig, job: &Job, task: &StepTask) -> Result<()> {
    remove(context, job)?;
    let tree = tree(context, job);
    {
        let _lock = lock(context, rig.name)?;
        let clone = RigClone { login: rig.find_login(context, false)?, ..self::tree(context, job).clone };
        clone.fetch(&task.base)?;
        take_in_commits(context, &clone, task)?;
        disk::write_by_rename(&clone.git.git_dir_file("info/exclude")?, task.ignored.as_bytes())?;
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
    if let Some(envelope) = &task.bundle {
        bundle::restore_left_out(&tree.git, envelope)?;
        bundle::restore_stashes(&tree.git, envelope, &tree.branch)?;
    }
    // The agent has been asked about the stashes of its earlier steps.
    let stashes = status::stashes_of(&tree.git, &tree.branch)?;
    LeftOut::update(&tree.git, |record| record.queried.extend(stashes.into_iter().map(|it| it.commit)))?;
    disk::write_durably(&job.file_paths(&context.town).issue_file, task.issue_text.as_bytes())?;
    Ok(disk::write_durably(&completion_marker(context, job), b"")?)
}

/// Makes sure that the clone has the task's commits. If they are missing, that is no fault of this host, and the town sends
/// the step again with whatever is no longer on the remote.
fn take_in_commits(context: &Context, clone: &RigClone, task: &StepTask) -> Result<()> {
    let missing = || {
        Fault::Outage(
            "the commits that its step builds on are not on the remote, as after a force-push".into(),
        )
    };
    if let Some(envelope) = &task.bundle {
        let file = context.town.bundle_file(envelope);
        ensure!(clone.git.output(&["bundle", "verify", &file.to_string_lossy()])?.succeeded(), missing());
        bundle::read(&clone.git, &file, envelope)?;
    }
    for commit in task.merging.iter().chain([&task.start]) {
        ensure!(clone.find_transferred(task.issue, commit)?, missing());
    }
    Ok(())
}

/// Whether the job has a complete checkout.
pub fn is_complete(context: &Context, job: &Job) -> bool {
    completion_marker(context, job).exists() && job.file_paths(&context.town).tree.exists()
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
