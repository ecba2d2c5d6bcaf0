//! The patrol's side of a remote step: sending it to the fleet, and applying its result.

use anyhow::{Context as _, Result};

use super::handovers::{self, WorktreeMove};
use super::publish::{self, Publication};
use super::rig_workers::RigWorkers;
use super::{checkout, outcome};
use crate::agent::model::assignment::StepOutcome;
use crate::agent::model::conversation::RESUMES_ALLOWED;
use crate::os::clock;
use crate::text;
use crate::town::config::fleet::FleetSettings;
use crate::worker::git::bundle::{self, BundleContents, TooLarge};
use crate::worker::git::copied_files::CopiedFiles;
use crate::worker::git::worktree::Worktree;
use crate::worker::git::{status, transfer};
use crate::worker::model::attempt_report::AttemptEnding;
use crate::worker::model::handover::Handovers;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::remote_step::{self, RemoteStep, RemoteStepState, StepHistory, StepTask};
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::work::Wait;
use crate::worker::step::assign;
use crate::worker::step::checks::WorkerChecks;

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
    let fleet = workers.context.config.settings.fleet.as_ref();
    if let Some(remote_step) = store.get::<RemoteStep>(&address)? {
        let is_current = remote_step.given_for == job.worker.since;
        if is_current && fleet.is_some() && !remote_step.is_over() {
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
    if job.work.in_status.needs_only_hooks {
        return Ok(StepPlacement::Local);
    }
    handovers::take_in_pending(workers, job, step_kind)?;
    let Some(fleet) = fleet else { return Ok(StepPlacement::Local) };
    let progress = send_to_fleet(workers, job, step_kind, fleet).or_else(|error| {
        let too_large = error.downcast::<TooLarge>()?;
        anyhow::Ok(Progress::Wait(Some(Wait::for_person(format!("{too_large}; raise that in town.toml")))))
    });
    progress.map(StepPlacement::Remote)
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

/// Queues the step for a host, with the state of the worktree.
fn send_to_fleet(
    workers: &RigWorkers,
    job: &mut Job,
    step_kind: StepKind,
    fleet: &FleetSettings,
) -> Result<Progress> {
    let context = workers.context;
    let address = job.address();
    let issue = job.worker.issue;
    assign::clear(context, &address)?;
    let tree = checkout::open(workers, job)?;
    tree.check_on_branch()?;
    // The last host may have given the step back because a force-push has taken its commits off the remote.
    if job.work.in_status.step_history.wait.is_some() {
        tree.clone.fetch(&workers.base)?;
    }
    // The host reproduces the conflict by making the same merge.
    let merging = tree.git.commit_at("MERGE_HEAD")?.filter(|_| step_kind == StepKind::Resolve);
    if merging.is_none() && step_kind != StepKind::Review {
        transfer::pack(&tree.git)?;
    }
    let start = tree.git.head()?;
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
        ignored: status::local_ignore_rules(&tree.git)?,
        bundle: write_bundle(workers, job, &tree, merging.as_deref(), fleet)?,
        merging,
    };
    // The task is not truncated, because comments that the agent never saw would then count as addressed.
    if serde_json::to_vec(&task)?.len() > LARGEST_TASK {
        return Ok(Progress::Event(WorkerEvent::Failure(
            "its issue and comments are too long to send to a host".into(),
        )));
    }
    let remote_step = RemoteStep {
        ticket: text::random_id(),
        given_for: job.worker.since,
        step_kind,
        is_heavy: job.work.is_heavy,
        sent_head: start,
        sent_changes: handovers::uncommitted_fingerprint(&tree.git)?,
        handed_in: None,
        handed_in_bundle: None,
        result_fence: 0,
        checks: None,
        checkpoint: None,
        silent_holder: None,
        history: job.work.in_status.step_history.clone(),
        state: RemoteStepState::Queued { since: clock::now() },
    };
    job.work.has_used_fleet = true;
    context.store.atomically(|| {
        job.save(context)?;
        context.store.update(&address, |handovers: &mut Handovers| {
            handovers.sent_changes = remote_step.sent_changes.clone();
            Ok(())
        })?;
        context.store.put(&address, &task).and_then(|()| context.store.put(&address, &remote_step))
    })?;
    context.town.fleet_pipe().wake();
    Ok(Progress::Wait(None))
}

/// Writes a bundle of whatever a host needs and cannot fetch, and returns its envelope. Returns `None` if there is no
/// such thing.
fn write_bundle(
    workers: &RigWorkers,
    job: &Job,
    tree: &Worktree,
    merging: Option<&str>,
    fleet: &FleetSettings,
) -> Result<Option<String>> {
    let git = &tree.git;
    let head = git.head()?;
    let [base, own] = [workers.base.as_str(), &tree.branch].map(|it| tree.clone.tracking_ref(it));
    let stashes = status::stashes_of(git, &tree.branch)?.into_iter().map(|stash| stash.commit);
    let other_commits = Vec::from_iter(merging.map(String::from).into_iter().chain(stashes));
    let mut unfetchable = vec!["--ignore-missing", &head];
    unfetchable.extend(other_commits.iter().map(String::as_str).chain(["--not", &base, &own, "--"]));
    let left_out = bundle::left_out_that_fit(git, fleet.max_bundle())?;
    if left_out.is_empty() && !git.has_commits(&unfetchable)? {
        return Ok(None);
    }
    let file = job.file_paths(&workers.context.town).bundle_file;
    BundleContents { head: &head, other_commits, known: vec![base, own], left_out }
        .write(git, &transfer::sent_ref(job.worker.issue), &file, fleet.max_bundle())
        .map(Some)
}

/// Brings a host's work into the town's worktree, and applies the ending of the remote step. The worker stays in its
/// status after a step that only verified, or one that no host finished.
fn collect_result(workers: &RigWorkers, job: &mut Job, remote_step: RemoteStep) -> Result<HostResult> {
    let fail = |why| Ok(HostResult::Decided(Progress::Event(WorkerEvent::Failure(why))));
    if handovers::take_in_result(workers, job, &remote_step)? == WorktreeMove::Refused {
        return fail(format!(
            "its worktree was changed while a host had its step; the host's work is {}, at {}",
            text::short_sha(remote_step.handed_in.as_deref().unwrap_or_default()),
            transfer::handover_ref(job.worker.issue, remote_step.result_fence)
        ));
    }
    let ending = match &remote_step.state {
        RemoteStepState::Over(ending) => Some(ending.clone()),
        RemoteStepState::Queued { .. } | RemoteStepState::Held(_) => remote_step.ending_so_far(),
    };
    job.work.in_status.step_history = remote_step.history;
    match ending {
        Some(AttemptEnding::Finished { outcome, verification }) => {
            // The town's checks may have changed since the host took the step.
            let own_checks = WorkerChecks::of(&workers.context.town, workers.rig)?.fingerprint();
            job.work.verification = verification.filter(|_| remote_step.checks == Some(own_checks));
            job.work.in_status.step_history = StepHistory::default();
            if remote_step.step_kind == StepKind::Verify {
                return Ok(HostResult::StaysInStatus);
            }
            outcome::apply_outcome(workers, job, remote_step.step_kind, outcome).map(HostResult::Decided)
        }
        Some(AttemptEnding::Failed(why) | AttemptEnding::Fault(why)) => fail(why),
        Some(AttemptEnding::GivenBack) | None => Ok(HostResult::StaysInStatus),
    }
}

/// Applies the result of a host's verification, and publishes the work if it passed. The worker stays in its status if
/// the work must be verified again.
fn apply_verification(workers: &RigWorkers, job: &mut Job, verification: StepOutcome) -> Result<HostResult> {
    let StepOutcome::Done(verified) = verification else {
        return outcome::apply_outcome(workers, job, StepKind::Verify, verification).map(HostResult::Decided);
    };
    // The user's private files and hooks are in the town's clone, and the host may have had neither.
    let git = checkout::open(workers, job)?.git;
    let private_files = CopiedFiles::of(&workers.context.town, workers.rig)?;
    if let Some(why) = private_files.why_not_publishable(&git, &["HEAD", "--not", "--remotes"])? {
        return apply_verification(workers, job, StepOutcome::Objected(why));
    }
    if (git.has_hook("pre-push")? || git.has_hook("commit-msg")?) && git.head()? == verified {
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
