//! The patrol's side of a step that runs on a host: sending it out, and taking its work into the town's worktree.

use anyhow::{Context as _, Result};

use super::publish::{self, Publication};
use super::rig_workers::Crew;
use super::{outcome, worktree};
use crate::agent::model::assignment::Outcome;
use crate::agent::model::conversation::RESUMES_ALLOWED;
use crate::os::clock;
use crate::os::git::Git;
use crate::store::workers::Status;
use crate::text;
use crate::worker::git::tree::Tree;
use crate::worker::git::{status, transfer};
use crate::worker::model::job::Job;
use crate::worker::model::machine::Event;
use crate::worker::model::progress::Progress;
use crate::worker::model::remote_step::{self, Ending, Errand, Task, Whereabouts};
use crate::worker::model::step_kind::Duty;
use crate::worker::step::assign;

/// In bytes. NATS takes a megabyte in one message.
const LARGEST_TASK: usize = 900_000;

/// `None` if the step is this machine's to run.
pub fn attend_remotely(crew: &Crew, job: &mut Job, duty: Duty) -> Result<Option<Progress>> {
    let (store, address) = (&crew.context.store, job.address());
    let has_fleet = crew.context.config.settings.fleet.is_some();
    if let Some(errand) = store.get::<Errand>(&address)? {
        let is_current = errand.given_for == job.worker.since;
        if is_current && has_fleet && !errand.is_over() {
            if errand.is_heavy != job.work.is_heavy {
                reweigh(crew, job)?;
            }
            return Ok(Some(Progress::Wait(None)));
        }
        if is_current && let Some(progress) = take_back(crew, job, errand)? {
            return Ok(Some(progress));
        }
        store.durably(|| job.save(crew.context).and_then(|()| remote_step::withdraw(store, &address)))?;
    }
    if duty == Duty::Verify
        && let Some(verification) = job.work.verification.clone()
    {
        let progress = take_verification(crew, job, verification)?;
        job.work.verification = None;
        if progress.is_some() {
            return Ok(progress);
        }
    }
    has_fleet.then(|| send_out(crew, job, duty)).transpose()
}

/// Its label or the config has changed, and the link moves it to the other queue.
fn reweigh(crew: &Crew, job: &Job) -> Result<()> {
    let (store, address) = (&crew.context.store, job.address());
    store.atomically(|| {
        match store.get::<Errand>(&address)?.filter(|errand| errand.queued_since().is_some()) {
            Some(errand) => store.put(&address, &Errand { is_heavy: job.work.is_heavy, ..errand }),
            None => Ok(()),
        }
    })
}

fn send_out(crew: &Crew, job: &mut Job, duty: Duty) -> Result<Progress> {
    let (context, address, issue) = (crew.context, job.address(), job.worker.issue);
    assign::clear(context, &address)?;
    let tree = worktree::tree_of(crew, job)?;
    tree.check_on_branch()?;
    // The host meets the conflict by making the same merge.
    let merging = tree.git.commit_at("MERGE_HEAD")?.filter(|_| duty == Duty::Resolve);
    if merging.is_none() && duty != Duty::Review {
        transfer::pack(&tree.git)?;
    }
    let start = tree.git.head()?;
    if !is_on_remote(crew, &tree)? {
        tree.clone.push_transfer(issue, &format!("town-{start}"), &start)?;
    }
    let issue_file = job.places(&context.town).issue_file;
    let issue_text =
        std::fs::read(&issue_file).with_context(|| format!("cannot read {}", issue_file.display()))?;
    let task = Task {
        rig: job.worker.rig.clone(),
        issue,
        duty,
        title: job.work.title.clone(),
        base: crew.base.clone(),
        issue_text: String::from_utf8_lossy(&issue_text).into(),
        feedback: job.work.feedback.clone(),
        conflicts: job.work.conflicts.clone(),
        start: start.clone(),
        merging,
    };
    // Cut short, comments would count as addressed that the agent never saw.
    if serde_json::to_vec(&task)?.len() > LARGEST_TASK {
        return Ok(Progress::Event(Event::Failure(
            "its issue and comments are too long to send to a host".into(),
        )));
    }
    let errand = Errand {
        ticket: remote_step::new_ticket(),
        given_for: job.worker.since,
        duty,
        is_heavy: job.work.is_heavy,
        left_at: start,
        left_with: uncommitted(&tree.git)?,
        handed_in: None,
        losses: 0,
        state: Whereabouts::Queued { since: clock::now() },
    };
    job.work.has_travelled = true;
    context.store.atomically(|| {
        job.save(context)?;
        context.store.put(&address, &task).and_then(|()| context.store.put(&address, &errand))
    })?;
    context.town.fleet_bell().ring();
    Ok(Progress::Wait(None))
}

/// On a branch that a host fetches.
fn is_on_remote(crew: &Crew, tree: &Tree) -> Result<bool> {
    let [base, own] = [crew.base.as_str(), &tree.branch].map(|it| tree.clone.tracking_ref(it));
    Ok(tree
        .git
        .run(&["rev-list", "--max-count=1", "--ignore-missing", "HEAD", "--not", &base, &own, "--"])?
        .is_empty())
}

/// `None` where the worker stays in its status: after a step that only verified, or one that no host finished.
fn take_back(crew: &Crew, job: &mut Job, errand: Errand) -> Result<Option<Progress>> {
    let fail = |why| Ok(Some(Progress::Event(Event::Failure(why))));
    if let Some(commit) = &errand.handed_in
        && !move_worktree(crew, job, &errand, commit)?
    {
        let (commit, folder) = (text::short_sha(commit), transfer::folder_of(job.worker.issue));
        return fail(format!(
            "its worktree was changed while a host had its step; the host's work is {commit}, under {folder}"
        ));
    }
    let Whereabouts::Over(ending) = errand.state else { return Ok(None) };
    match ending {
        Ending::Finished { outcome, verification } => {
            job.work.verification = verification;
            (errand.duty != Duty::Verify)
                .then(|| outcome::take_outcome(crew, job, errand.duty, outcome))
                .transpose()
        }
        Ending::Failed(why) | Ending::Fault(why) => fail(why),
        Ending::GivenBack => Ok(None),
    }
}

/// False if that would undo what somebody has done there meanwhile.
fn move_worktree(crew: &Crew, job: &Job, errand: &Errand, commit: &str) -> Result<bool> {
    let tree = worktree::tree_of(crew, job)?;
    tree.check_on_branch()?;
    let (git, head) = (&tree.git, tree.git.head()?);
    if head == commit {
        return Ok(true);
    }
    tree.clone.fetch_transfers(job.worker.issue)?;
    git.commit_at(commit)?
        .with_context(|| format!("a host reported {commit}, and the remote does not have it"))?;
    if head != errand.left_at
        || (status::has_uncommitted_changes(git)? && uncommitted(git)? != errand.left_with)
    {
        return Ok(false);
    }
    if git.commit_at("MERGE_HEAD")?.is_some() {
        git.run(&["merge", "--abort"])?;
    }
    git.run(&["reset", "--quiet", "--keep", commit]).map(|_| true)
}

/// `None` if it must be verified again.
fn take_verification(crew: &Crew, job: &mut Job, verification: Outcome) -> Result<Option<Progress>> {
    let Outcome::Done(verified) = verification else {
        return outcome::take_outcome(crew, job, Duty::Verify, verification).map(Some);
    };
    let event = match publish::publish(crew, job, &verified)? {
        Publication::Settled(event) => event,
        Publication::Unverified(_) if job.work.in_status.reverifications < RESUMES_ALLOWED => {
            job.work.in_status.reverifications += 1;
            return Ok(None);
        }
        Publication::Unverified(how) => Event::Failure(format!(
            "its verification {how}, and has been repeated {RESUMES_ALLOWED} times already"
        )),
    };
    Ok(Some(Progress::Event(event)))
}

/// Those of a worker that has not merged may hold the only copy of some work.
pub fn drop_transfers(crew: &Crew, job: &Job) {
    if job.work.has_travelled
        && job.worker.status == Status::Merged
        && let Err(error) = crew.open_clone().and_then(|clone| clone.delete_transfers(job.worker.issue))
    {
        let line = format!("{} stays on the remote: {error:#}", transfer::folder_of(job.worker.issue));
        let _ = crew.context.store.record("fleet.refs_kept", Some(&job.address()), &line);
    }
}

fn uncommitted(git: &Git) -> Result<String> {
    let files = git.run(&["status", "--porcelain", "--untracked-files=normal"])?;
    Ok(text::fingerprint(
        &(files + &git.run(&["diff", "--binary", "--no-ext-diff", "--no-color", "HEAD", "--"])?),
    ))
}
