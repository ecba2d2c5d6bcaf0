//! The patrol's side of a remote step: sending it to the fleet, and bringing the host's work into the town's worktree.

use anyhow::{Context as _, Result};

use super::publish::{self, Publication};
use super::rig_workers::RigWorkers;
use super::{checkout, outcome};
use crate::agent::model::assignment::StepOutcome;
use crate::agent::model::conversation::RESUMES_ALLOWED;
use crate::os::clock;
use crate::os::git::Git;
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::worker::git::copied_files::CopiedFiles;
use crate::worker::git::worktree::Worktree;
use crate::worker::git::{status, transfer};
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::remote_step::{self, AttemptEnding, RemoteStep, RemoteStepState, StepTask};
use crate::worker::model::step_kind::StepKind;
use crate::worker::step::assign;

/// The size in bytes of the largest task. NATS accepts one megabyte in a message.
const LARGEST_TASK: usize = 900_000;

/// Where a worker's step is handled.
pub enum StepPlacement {
    /// The fleet has the step, or has run it, with this result for the worker.
    Remote(Progress),
    /// This machine must run the step.
    Local,
}

/// What a host's result means for the worker.
enum HostResult {
    /// The result decides the worker's next event.
    Decided(Progress),
    /// The worker stays in its status, and its step goes on or runs again.
    StaysInStatus,
}

/// Sends the step to the fleet, waits for it, or applies its result, unless the step is to run on this machine.
pub fn run_step_remotely(workers: &RigWorkers, job: &mut Job, step_kind: StepKind) -> Result<StepPlacement> {
    let store = &workers.context.store;
    let address = job.address();
    let has_fleet = workers.context.config.settings.fleet.is_some();
    if let Some(remote_step) = store.get::<RemoteStep>(&address)? {
        let is_current = remote_step.given_for == job.worker.since;
        if is_current && has_fleet && !remote_step.is_over() {
            if remote_step.is_heavy != job.work.is_heavy {
                change_queue(workers, job)?;
            }
            return Ok(StepPlacement::Remote(Progress::Wait(None)));
        }
        if is_current && let HostResult::Decided(progress) = collect_result(workers, job, remote_step)? {
            return Ok(StepPlacement::Remote(progress));
        }
        store.durably(|| job.save(workers.context).and_then(|()| remote_step::withdraw(store, &address)))?;
    }
    if step_kind == StepKind::Verify
        && let Some(verification) = job.work.verification.clone()
    {
        let result = apply_verification(workers, job, verification)?;
        job.work.verification = None;
        if let HostResult::Decided(progress) = result {
            return Ok(StepPlacement::Remote(progress));
        }
    }
    if !has_fleet || job.work.in_status.needs_only_hooks {
        return Ok(StepPlacement::Local);
    }
    send_to_fleet(workers, job, step_kind).map(StepPlacement::Remote)
}

/// Updates `is_heavy` on a queued step after the issue's label or the config has changed. `fleet::link` then moves the
/// step to the other queue.
fn change_queue(workers: &RigWorkers, job: &Job) -> Result<()> {
    let store = &workers.context.store;
    let address = job.address();
    store.atomically(|| {
        match store.get::<RemoteStep>(&address)?.filter(|remote_step| remote_step.queued_since().is_some()) {
            Some(remote_step) => {
                store.put(&address, &RemoteStep { is_heavy: job.work.is_heavy, ..remote_step })
            }
            None => Ok(()),
        }
    })
}

/// Makes the worktree's state available on the remote, and queues the step for a host.
fn send_to_fleet(workers: &RigWorkers, job: &mut Job, step_kind: StepKind) -> Result<Progress> {
    let context = workers.context;
    let address = job.address();
    let issue = job.worker.issue;
    assign::clear(context, &address)?;
    let tree = checkout::open(workers, job)?;
    tree.check_on_branch()?;
    // The host reproduces the conflict by making the same merge.
    let merging = tree.git.commit_at("MERGE_HEAD")?.filter(|_| step_kind == StepKind::Resolve);
    if merging.is_none() && step_kind != StepKind::Review {
        transfer::pack(&tree.git)?;
    }
    let start = tree.git.head()?;
    let unpushed = ["HEAD", "--not", "--remotes"];
    if let Some(why) =
        CopiedFiles::of(&context.town, workers.rig)?.why_not_publishable(&tree.git, &unpushed)?
    {
        return Ok(Progress::Event(WorkerEvent::Failure(why)));
    }
    if !is_on_remote(workers, &tree)? {
        tree.clone.push_transfer(issue, &format!("town-{start}"), &start)?;
    }
    let issue_file = job.file_paths(&context.town).issue_file;
    let issue_text =
        std::fs::read(&issue_file).with_context(|| format!("cannot read {}", issue_file.display()))?;
    let task = StepTask {
        rig: job.worker.rig.clone(),
        issue,
        step_kind,
        title: job.work.title.clone(),
        base: workers.base.clone(),
        issue_text: String::from_utf8_lossy(&issue_text).into(),
        feedback: job.work.feedback.clone(),
        conflicts: job.work.conflicts.clone(),
        start: start.clone(),
        merging,
    };
    // The task is not truncated, because comments that the agent never saw would then count as addressed.
    if serde_json::to_vec(&task)?.len() > LARGEST_TASK {
        return Ok(Progress::Event(WorkerEvent::Failure(
            "its issue and comments are too long to send to a host".into(),
        )));
    }
    let remote_step = RemoteStep {
        ticket: remote_step::new_ticket(),
        given_for: job.worker.since,
        step_kind,
        is_heavy: job.work.is_heavy,
        sent_head: start,
        sent_changes: uncommitted_fingerprint(&tree.git)?,
        handed_in: None,
        losses: 0,
        state: RemoteStepState::Queued { since: clock::now() },
    };
    job.work.has_used_fleet = true;
    context.store.atomically(|| {
        job.save(context)?;
        context.store.put(&address, &task).and_then(|()| context.store.put(&address, &remote_step))
    })?;
    context.town.fleet_pipe().wake();
    Ok(Progress::Wait(None))
}

/// Whether the worktree's head is already on a branch that a host fetches.
fn is_on_remote(workers: &RigWorkers, tree: &Worktree) -> Result<bool> {
    let [base, own] = [workers.base.as_str(), &tree.branch].map(|it| tree.clone.tracking_ref(it));
    Ok(tree
        .git
        .run(&["rev-list", "--max-count=1", "--ignore-missing", "HEAD", "--not", &base, &own, "--"])?
        .is_empty())
}

/// Brings a host's commit into the town's worktree, and applies the ending of the remote step. The worker stays in its
/// status after a step that only verified, or one that no host finished.
fn collect_result(workers: &RigWorkers, job: &mut Job, remote_step: RemoteStep) -> Result<HostResult> {
    let fail = |why| Ok(HostResult::Decided(Progress::Event(WorkerEvent::Failure(why))));
    if let Some(commit) = &remote_step.handed_in
        && move_worktree(workers, job, &remote_step, commit)? == WorktreeMove::Refused
    {
        let commit = text::short_sha(commit);
        let folder = transfer::ref_prefix(job.worker.issue);
        return fail(format!(
            "its worktree was changed while a host had its step; the host's work is {commit}, under {folder}"
        ));
    }
    let RemoteStepState::Over(ending) = remote_step.state else { return Ok(HostResult::StaysInStatus) };
    match ending {
        AttemptEnding::Finished { outcome, verification } => {
            job.work.verification = verification;
            if remote_step.step_kind == StepKind::Verify {
                return Ok(HostResult::StaysInStatus);
            }
            outcome::apply_outcome(workers, job, remote_step.step_kind, outcome).map(HostResult::Decided)
        }
        AttemptEnding::Failed(why) | AttemptEnding::Fault(why) => fail(why),
        AttemptEnding::GivenBack => Ok(HostResult::StaysInStatus),
    }
}

/// The result of `move_worktree`.
#[derive(PartialEq)]
enum WorktreeMove {
    /// The worktree is at the host's commit.
    Done,
    /// Somebody changed the worktree while the host had the step, and a move would undo that.
    Refused,
}

/// Moves the town's worktree to `commit`, which a host made.
fn move_worktree(
    workers: &RigWorkers,
    job: &Job,
    remote_step: &RemoteStep,
    commit: &str,
) -> Result<WorktreeMove> {
    let tree = checkout::open(workers, job)?;
    tree.check_on_branch()?;
    let git = &tree.git;
    let head = tree.git.head()?;
    if head == commit {
        return Ok(WorktreeMove::Done);
    }
    tree.clone.fetch_transfers(job.worker.issue)?;
    git.commit_at(commit)?
        .with_context(|| format!("a host reported {commit}, and the remote does not have it"))?;
    if head != remote_step.sent_head
        || (status::has_uncommitted_changes(git)?
            && uncommitted_fingerprint(git)? != remote_step.sent_changes)
    {
        return Ok(WorktreeMove::Refused);
    }
    if git.commit_at("MERGE_HEAD")?.is_some() {
        git.run(&["merge", "--abort"])?;
    }
    git.run(&["reset", "--quiet", "--keep", commit]).map(|_| WorktreeMove::Done)
}

/// Applies the result of a host's verification, and publishes the work if it passed. The worker stays in its status if
/// the work must be verified again.
fn apply_verification(workers: &RigWorkers, job: &mut Job, verification: StepOutcome) -> Result<HostResult> {
    let StepOutcome::Done(verified) = verification else {
        return outcome::apply_outcome(workers, job, StepKind::Verify, verification).map(HostResult::Decided);
    };
    // The user's hooks are in the town's clone, and the host has not run them.
    let git = checkout::open(workers, job)?.git;
    if git.has_hook("pre-push")? && git.head()? == verified {
        job.work.in_status.needs_only_hooks = true;
        job.work.verification = None;
        return job.save(workers.context).map(|()| HostResult::StaysInStatus);
    }
    let event = match publish::publish(workers, job, &verified)? {
        Publication::Settled(event) => event,
        Publication::Unverified(_) if job.work.in_status.reverifications < RESUMES_ALLOWED => {
            job.work.in_status.reverifications += 1;
            return Ok(HostResult::StaysInStatus);
        }
        Publication::Unverified(how) => WorkerEvent::Failure(format!(
            "its verification {how}, and has been repeated {RESUMES_ALLOWED} times already"
        )),
    };
    Ok(HostResult::Decided(Progress::Event(event)))
}

/// Deletes the transfer refs of a merged worker. The refs of any other worker may hold the only copy of some work.
pub fn delete_transfers_if_merged(workers: &RigWorkers, job: &Job) {
    if job.work.has_used_fleet
        && job.worker.status == WorkerStatus::Merged
        && let Err(error) = workers.open_clone().and_then(|clone| clone.delete_transfers(job.worker.issue))
    {
        let line = format!(
            "the refs under {} could not be deleted from the remote: {error:#}",
            transfer::ref_prefix(job.worker.issue)
        );
        let _ = workers.context.store.record("fleet.refs_kept", Some(&job.address()), &line);
    }
}

/// A fingerprint of the worktree's uncommitted changes.
fn uncommitted_fingerprint(git: &Git) -> Result<String> {
    let files = git.run(&["status", "--porcelain", "--untracked-files=normal"])?;
    Ok(text::fingerprint(
        &(files + &git.run(&["diff", "--binary", "--no-ext-diff", "--no-color", "HEAD", "--"])?),
    ))
}
