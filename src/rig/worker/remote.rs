//! The patrol's side of a step that runs on a host: sending it out, and taking its work into the town's worktree.

use anyhow::{Context as _, Result};

use super::duty::{self, Duty};
use super::errand::{self, Ending, Errand, Task, Whereabouts};
use super::job::Job;
use super::machine::Event;
use super::publish::Publication;
use super::tree::{self, Tree};
use super::{Crew, Progress, transfer};
use crate::agent::assignment::Outcome;
use crate::agent::conversation::RESUMES_ALLOWED;
use crate::host::clock;
use crate::host::git::Git;
use crate::store::workers::Status;
use crate::text;

/// In bytes. NATS takes a megabyte in one message.
const LARGEST_TASK: usize = 900_000;

impl Crew<'_> {
    /// `None` if the step is this machine's to run.
    pub(super) fn attend_remotely(&self, job: &mut Job, duty: Duty) -> Result<Option<Progress>> {
        let (store, address) = (&self.context.store, job.address());
        let has_fleet = self.context.config.settings.fleet.is_some();
        if let Some(errand) = store.get::<Errand>(&address)? {
            let is_current = errand.given_for == job.worker.since;
            if is_current && has_fleet && !errand.is_over() {
                if errand.is_heavy != job.work.is_heavy {
                    self.reweigh(job)?;
                }
                return Ok(Some(Progress::Wait(None)));
            }
            if is_current && let Some(progress) = self.take_back(job, errand)? {
                return Ok(Some(progress));
            }
            store.durably(|| job.save(self.context).and_then(|()| errand::withdraw(store, &address)))?;
        }
        if duty == Duty::Verify
            && let Some(verification) = job.work.verification.clone()
        {
            let progress = self.take_verification(job, verification)?;
            job.work.verification = None;
            if progress.is_some() {
                return Ok(progress);
            }
        }
        has_fleet.then(|| self.send_out(job, duty)).transpose()
    }

    /// Its label or the config has changed, and the link moves it to the other queue.
    fn reweigh(&self, job: &Job) -> Result<()> {
        let (store, address) = (&self.context.store, job.address());
        store.atomically(|| {
            match store.get::<Errand>(&address)?.filter(|errand| errand.queued_since().is_some()) {
                Some(errand) => store.put(&address, &Errand { is_heavy: job.work.is_heavy, ..errand }),
                None => Ok(()),
            }
        })
    }

    fn send_out(&self, job: &mut Job, duty: Duty) -> Result<Progress> {
        let (context, address, issue) = (self.context, job.address(), job.worker.issue);
        duty::clear(context, &address)?;
        let tree = self.tree_of(job)?;
        tree.check_on_branch()?;
        // The host meets the conflict by making the same merge.
        let merging = tree.git.commit_at("MERGE_HEAD")?.filter(|_| duty == Duty::Resolve);
        if merging.is_none() && duty != Duty::Review {
            transfer::pack(&tree.git)?;
        }
        let start = tree.git.head()?;
        if !self.is_on_remote(&tree)? {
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
            base: self.base.clone(),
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
            ticket: errand::new_ticket(),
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
    fn is_on_remote(&self, tree: &Tree) -> Result<bool> {
        let [base, own] = [self.base.as_str(), &tree.branch].map(|it| tree.clone.tracking_ref(it));
        Ok(tree
            .git
            .run(&["rev-list", "--max-count=1", "--ignore-missing", "HEAD", "--not", &base, &own, "--"])?
            .is_empty())
    }

    /// `None` where the worker stays in its status: after a step that only verified, or one that no host finished.
    fn take_back(&self, job: &mut Job, errand: Errand) -> Result<Option<Progress>> {
        let fail = |why| Ok(Some(Progress::Event(Event::Failure(why))));
        if let Some(commit) = &errand.handed_in
            && !self.move_worktree(job, &errand, commit)?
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
                    .then(|| self.take_outcome(job, errand.duty, outcome))
                    .transpose()
            }
            Ending::Failed(why) | Ending::Fault(why) => fail(why),
            Ending::GivenBack => Ok(None),
        }
    }

    /// False if that would undo what somebody has done there meanwhile.
    fn move_worktree(&self, job: &Job, errand: &Errand, commit: &str) -> Result<bool> {
        let tree = self.tree_of(job)?;
        tree.check_on_branch()?;
        let (git, head) = (&tree.git, tree.git.head()?);
        if head == commit {
            return Ok(true);
        }
        tree.clone.fetch_transfers(job.worker.issue)?;
        git.commit_at(commit)?
            .with_context(|| format!("a host reported {commit}, and the remote does not have it"))?;
        if head != errand.left_at
            || (tree::has_uncommitted_changes(git)? && uncommitted(git)? != errand.left_with)
        {
            return Ok(false);
        }
        if git.commit_at("MERGE_HEAD")?.is_some() {
            git.run(&["merge", "--abort"])?;
        }
        git.run(&["reset", "--quiet", "--keep", commit]).map(|_| true)
    }

    /// `None` if it must be verified again.
    fn take_verification(&self, job: &mut Job, verification: Outcome) -> Result<Option<Progress>> {
        let Outcome::Done(verified) = verification else {
            return self.take_outcome(job, Duty::Verify, verification).map(Some);
        };
        let event = match self.publish(job, &verified)? {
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
    pub(super) fn drop_transfers(&self, job: &Job) {
        if job.work.has_travelled
            && job.worker.status == Status::Merged
            && let Err(error) = self.open_clone().and_then(|clone| clone.delete_transfers(job.worker.issue))
        {
            let line = format!("{} stays on the remote: {error:#}", transfer::folder_of(job.worker.issue));
            let _ = self.context.store.record("fleet.refs_kept", Some(&job.address()), &line);
        }
    }
}

fn uncommitted(git: &Git) -> Result<String> {
    let files = git.run(&["status", "--porcelain", "--untracked-files=normal"])?;
    Ok(text::fingerprint(
        &(files + &git.run(&["diff", "--binary", "--no-ext-diff", "--no-color", "HEAD", "--"])?),
    ))
}
