//! Bringing the work that a fleet's hosts have handed in into the town's worktree.

use anyhow::{Result, ensure};

use super::checkout;
use super::rig_workers::RigWorkers;
use crate::os::git::Git;
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out::{self, LeftOut};
use crate::worker::git::{bundle, transfer};
use crate::worker::model::handover::{Handover, Handovers};
use crate::worker::model::job::Job;
use crate::worker::model::remote_step::{RecalledAttempt, RemoteStep};
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::work::Wait;

/// The result of moving the town's worktree to a host's work.
#[derive(PartialEq)]
pub enum WorktreeMove {
    /// The worktree is at the host's commit.
    Done,
    /// Somebody changed the worktree while the host had the step, and a move would undo that.
    Refused,
}

/// A host's work, and the state of the town's worktree from which it began.
struct HostWork<'a> {
    commit: &'a str,
    envelope: Option<&'a str>,
    sent_head: &'a str,
    sent_changes: &'a str,
}

/// Takes in the work that has been reported for a remote step, if there is any.
pub fn take_in_result(workers: &RigWorkers, job: &Job, remote_step: &RemoteStep) -> Result<WorktreeMove> {
    let RemoteStep { handed_in, handed_in_bundle, sent_head, sent_changes, .. } = remote_step;
    let envelope = handed_in_bundle.as_deref();
    let work = handed_in.as_ref().map(|commit| HostWork { commit, envelope, sent_head, sent_changes });
    let moved = work.map_or(Ok(WorktreeMove::Done), |work| move_worktree(workers, job, &work))?;
    settle(workers, job, remote_step.result_fence).map(|()| moved)
}

/// Takes in work that arrived after its step had been cancelled, failed or taken from its host, so that the next step
/// starts from it. Work that no longer fits the worktree stays only in its ref.
pub fn take_in_pending(workers: &RigWorkers, job: &Job, step_kind: StepKind) -> Result<()> {
    let handovers: Handovers = workers.context.store.get_or_default(&job.address())?;
    let Some(pending) = handovers.pending() else { return Ok(()) };
    let work = HostWork {
        commit: &pending.commit,
        envelope: pending.envelope.as_deref(),
        sent_head: &pending.start,
        sent_changes: &handovers.sent_changes,
    };
    let name = transfer::handover_ref(job.worker.issue, pending.fence);
    let line = if step_kind.changes_code() && move_worktree(workers, job, &work)? == WorktreeMove::Done {
        format!("it goes on from the work that {} has handed in, {name}", pending.host)
    } else {
        format!("it has moved on since {} began its work, which stays at {name}", pending.host)
    };
    workers.context.store.record("fleet.late_work", Some(&job.address()), &line)?;
    settle(workers, job, pending.fence)
}

fn settle(workers: &RigWorkers, job: &Job, fence: u64) -> Result<()> {
    workers.context.store.update(&job.address(), |handovers: &mut Handovers| {
        handovers.settle(fence);
        Ok(())
    })
}

/// The wait of a retried worker whose last host is still stopping its agent and handing in its work.
pub fn wait_for_recalled_host(workers: &RigWorkers, job: &Job) -> Result<Option<Wait>> {
    let context = workers.context;
    let recalled = context.store.get::<RecalledAttempt>(&job.address())?;
    let awaited = recalled.filter(|_| context.config.settings.fleet.is_some());
    Ok(awaited.map(|it| Wait::on(format!("{} has yet to hand in its work", it.0.host))))
}

/// Creates the worker's branch at the commit where its pending work began, if the branch was removed before that work
/// arrived.
pub fn restore_branch(workers: &RigWorkers, clone: &RigClone, job: &Job) -> Result<()> {
    if !job.work.has_used_fleet {
        return Ok(());
    }
    add_work_of_first_release(workers, clone, job)?;
    let handovers: Handovers = workers.context.store.get_or_default(&job.address())?;
    if let Some(pending) = handovers.pending()
        && clone.git.commit_at(&format!("refs/heads/{}", job.branch()))?.is_none()
        && clone.git.commit_at(&pending.start)?.is_some()
    {
        clone.git.run(&["branch", "--no-track", &job.branch(), &pending.start])?;
    }
    Ok(())
}

/// Records the work that a host of the first release has pushed to the remote as a handover, if it goes beyond the
/// worker's branch. Such a host does not say where its work began.
fn add_work_of_first_release(workers: &RigWorkers, clone: &RigClone, job: &Job) -> Result<()> {
    let Some((fence, commit)) = clone.latest_remote_transfer(job.worker.issue)? else { return Ok(()) };
    let own = clone.git.commit_at(&format!("refs/heads/{}", job.branch()))?;
    let start = match own.or(checkout::pushed_work(clone, job)?) {
        Some(tip) => (tip != commit && clone.git.contains(&commit, &tip)?).then_some(tip),
        None => clone.git.merge_base(&commit, &clone.base_tip(&workers.base)?)?,
    };
    let Some(start) = start else { return Ok(()) };
    let handover =
        Handover { fence, host: "a host".into(), start, commit, envelope: None, is_checkpoint: false };
    workers.context.store.update(&job.address(), |handovers: &mut Handovers| {
        handovers.add(handover);
        Ok(())
    })
}

/// Moves the town's worktree to a host's commit, and gives it the host's unpublished files and stashes. After a crash,
/// a second call finishes the move.
fn move_worktree(workers: &RigWorkers, job: &Job, work: &HostWork) -> Result<WorktreeMove> {
    let tree = checkout::open(workers, job)?;
    tree.check_on_branch()?;
    let git = &tree.git;
    let head = git.head()?;
    if head != work.commit {
        ensure!(
            tree.clone.find_transferred(job.worker.issue, work.commit)?,
            "a host reported {}, which cannot be found",
            work.commit
        );
        let changes = uncommitted_fingerprint(git)?;
        if head != work.sent_head || ![work.sent_changes, &text::fingerprint("")].contains(&changes.as_str())
        {
            return Ok(WorktreeMove::Refused);
        }
    }
    if let Some(sent) =
        git.commit_at(&transfer::sent_ref(job.worker.issue))?.filter(|_| work.envelope.is_some())
    {
        bundle::remove_left_out(git, &sent)?;
    }
    if head != work.commit {
        if git.commit_at("MERGE_HEAD")?.is_some() {
            git.run(&["merge", "--abort"])?;
        }
        left_out::make_way_for(git, work.commit)?;
        git.run(&["reset", "--quiet", "--keep", work.commit])?;
    }
    if let Some(envelope) = work.envelope {
        bundle::restore_left_out(git, envelope)?;
        for commit in bundle::restore_stashes(git, envelope, &tree.branch)? {
            keep_side_work(workers, job, git, &commit)?;
        }
    }
    Ok(WorktreeMove::Done)
}

/// Gives a branch to a commit that the agent has made off the worker's branch, so that it outlasts the worker.
fn keep_side_work(workers: &RigWorkers, job: &Job, git: &Git, commit: &str) -> Result<()> {
    let name = checkout::kept_branch(job, commit);
    if git.commit_at(&format!("refs/heads/{name}"))?.is_some() {
        return Ok(());
    }
    git.run(&["branch", "--no-track", &name, commit])?;
    let line = format!("its agent left work off its branch, which is now the branch {name} in the clone");
    workers.context.store.record("fleet.side_work", Some(&job.address()), &line)
}

/// A fingerprint of the worktree's uncommitted changes. The files that stay unpublished do not count.
pub fn uncommitted_fingerprint(git: &Git) -> Result<String> {
    let record = LeftOut::load(git)?;
    let new_files = git.untracked_files()?.into_iter().filter(|file| !record.has(file));
    let files = git.run(&["status", "--porcelain", "--untracked-files=no"])?
        + &String::from_iter(new_files.map(|file| format!("\n?? {}", file.display())));
    let edits = git.run(&["diff", "--binary", "--no-ext-diff", "--no-color", "HEAD", "--"])?;
    Ok(text::fingerprint(&(files + &edits)))
}

/// Deletes the handovers of a merged worker. Those of any other worker may hold the only copy of some work.
pub fn forget_if_merged(workers: &RigWorkers, job: &Job) {
    let store = &workers.context.store;
    let forget = || {
        store.delete::<Handovers>(&job.address())?;
        let clone = workers.open_clone()?;
        clone
            .forget_transfers(job.worker.issue)
            .and_then(|()| clone.delete_remote_transfers(job.worker.issue))
    };
    if job.work.has_used_fleet
        && job.worker.status == WorkerStatus::Merged
        && let Err(error) = forget()
    {
        let line = format!("the refs of the work that hosts handed in could not be deleted: {error:#}");
        let _ = store.record("fleet.refs_kept", Some(&job.address()), &line);
    }
}
