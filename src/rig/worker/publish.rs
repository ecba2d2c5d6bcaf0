//! Keeping the worktree and the branch on GitHub together, whoever else pushes to it.

use anyhow::{Context as _, Result};

use super::job::Job;
use super::machine::Event;
use super::tree::{Merge, Tree};
use super::work::Wait;
use super::{Crew, Progress, remarks};
use crate::host::git;
use crate::text;

pub(super) enum Publication {
    Settled(Event),
    /// It must be verified again. This completes a sentence about the last verification.
    Unverified(&'static str),
}

impl Crew<'_> {
    /// Pushes the commit that was verified, and sees to it that there is one pull request.
    pub(super) fn publish(&self, job: &mut Job, verified: &str) -> Result<Publication> {
        let tree = self.tree_of(job)?;
        if tree.git.head()? != verified {
            return Ok(Publication::Unverified("was of another commit"));
        }
        job.work.conflicts.clear();
        if let Some(event) = self.take_in_pushes(job, &tree)? {
            return Ok(Publication::Settled(event));
        }
        let range = format!("{}...HEAD", self.base_tip(&tree)?);
        if tree.git.test(&["diff", "--quiet", "--no-ext-diff", &range, "--"])? {
            let note = Some(&job.work.summary).filter(|it| !it.is_empty()).map(|it| format!(": {it}"));
            return Ok(Publication::Settled(Event::Failure(format!(
                "its agent changed nothing{}",
                note.unwrap_or_default()
            ))));
        }
        // What came in with a person's push is verified too.
        if tree.git.head()? != verified {
            return Ok(Publication::Unverified("was overtaken by a push"));
        }
        // The agent has found nothing to mend, so the failure may have been chance.
        if job.work.failed_head.as_deref() == Some(verified) {
            let args =
                ["commit", "--quiet", "--allow-empty", "--only", "--no-verify", "--message=Run CI again"];
            git::printed(&args, tree.git.output_as_author(&args)?)?;
        }
        let head = tree.push()?;
        if !job.work.heads.contains(&head) {
            (job.work.heads, job.work.has_passed_review) = (vec![head.clone()], false);
        }
        (job.work.head, job.work.blamed_base) = (Some(head), false);
        if job.worker.pr.is_none() {
            job.worker.pr = Some(self.find_or_open_pull(job)?);
        }
        Ok(Publication::Settled(Event::Published))
    }

    /// Merges the base into the branch.
    pub(super) fn update(&self, job: &mut Job) -> Result<Progress> {
        let tree = self.tree_of(job)?;
        if let Some(event) = self.take_in_pushes(job, &tree)? {
            return Ok(Progress::Event(event));
        }
        let (base, pushed) = (self.base_tip(&tree)?, job.work.head.clone().unwrap_or_default());
        if tree.git.contains(&pushed, &base)? {
            return Ok(Progress::Wait(Some(Wait::on("GitHub has yet to see that the branch is up to date"))));
        }
        // Only what has been verified is pushed. A merge of the base is left here by a crash or a failed push.
        if !tree.git.run(&["rev-list", "--no-merges", "HEAD", "--not", &pushed, &base, "--"])?.is_empty() {
            let why = "its worktree has commits that it did not make; push them or take them out".into();
            return Ok(Progress::Wait(Some(Wait { why, needs_person: true })));
        }
        if let Merge::Conflict(files) = tree.merge(&base, &self.base, false)? {
            return Ok(Progress::Event(conflict(job, files, &self.base)));
        }
        job.work.blamed_base = false;
        advance_head(job, tree.push()?);
        Ok(Progress::Event(Event::Updated))
    }

    /// For a pull request whose head is not the one that we know.
    pub(super) fn follow(&self, job: &mut Job) -> Result<Progress> {
        let known = job.work.head.clone();
        let tree = self.tree_of(job)?;
        if let Some(event) = self.take_in_pushes(job, &tree)? {
            return Ok(Progress::Event(event));
        }
        let Some(head) = job.work.head.clone().filter(|head| Some(head) != known.as_ref()) else {
            return Ok(Progress::Wait(Some(Wait::on("GitHub has yet to show the last push"))));
        };
        let before =
            Vec::from_iter(known.into_iter().chain([self.base_tip(&tree)?]).map(|it| format!("^{it}")));
        let new_commits =
            [&["rev-list", "--no-merges", &head][..], &Vec::from_iter(before.iter().map(String::as_str))]
                .concat();
        let changes_something = !tree.git.run(&new_commits)?.is_empty();
        advance_head(job, head);
        // Where comments are left to a person, this is their answer. An update from the base is none.
        if !self.rig.settings.auto_address && changes_something {
            job.work.addressed.append(&mut job.work.being_addressed);
            job.work.findings = None;
        }
        Ok(Progress::Event(Event::CiRestarted))
    }

    /// Fetches, and makes the worktree hold the branch's tip. The event is what stands in the way.
    fn take_in_pushes(&self, job: &mut Job, tree: &Tree) -> Result<Option<Event>> {
        tree.check_on_branch()?;
        tree.clone.fetch(&self.base)?;
        let Some(tip) = tree.clone.tip_of(&tree.branch)? else { return Ok(None) };
        let (git, head) = (&tree.git, tree.git.head()?);
        let is_held = git.contains(&head, &tip)?;
        let known = job.work.head.as_ref().map(|known| git.commit_at(known)).transpose()?.flatten();
        // A worktree that has been set to the new history is in step again.
        let is_rewritten = match &known {
            Some(known) => !git.contains(&tip, known)? && (!is_held || git.contains(&head, known)?),
            None => false,
        };
        let is_anothers = job.work.head.as_ref() != Some(&tip) && (is_rewritten || !is_held);
        let mut merge = Merge::Clean;
        if is_rewritten && head != tip {
            // A merge would bring back what the person took out.
            if job.work.head != Some(head) {
                let why = "its branch was force-pushed while it had commits of its own to push; rebase or reset its worktree before a retry".into();
                return Ok(Some(Event::Failure(why)));
            }
            git.run(&["reset", "--quiet", "--keep", &tip])?;
        } else if !is_held {
            // With nobody else's commits there, the agent has only amended its own.
            merge = tree.merge(&tip, "what was pushed", !is_anothers && !job.work.has_others_commits)?;
        }
        if is_anothers {
            job.work.has_others_commits = true;
            let line =
                format!("{} has taken in {}, which somebody else pushed", job.name(), text::short_sha(&tip));
            self.context.store.record("worker.pushed_to", Some(&job.address()), &line)?;
        }
        job.work.head = Some(tip);
        Ok(match merge {
            Merge::Clean => None,
            Merge::Conflict(files) => Some(conflict(job, files, "what somebody else pushed to the branch")),
        })
    }

    fn base_tip(&self, tree: &Tree) -> Result<String> {
        tree.clone.tip_of(&self.base)?.context("the base has not been fetched")
    }

    fn find_or_open_pull(&self, job: &Job) -> Result<u32> {
        if let Some(number) = self.github.open_pull_from(&job.branch())? {
            return Ok(number);
        }
        let (title, body) = remarks::pull_request(job);
        Ok(self.github.create_pull(&job.branch(), &self.base, &title, &body)?)
    }
}

/// For a commit that is not the agent's, so that reviews still hold.
fn advance_head(job: &mut Job, head: String) {
    job.work.heads.push(head.clone());
    job.work.head = Some(head);
}

fn conflict(job: &mut Job, files: Vec<String>, with: &str) -> Event {
    let listed = String::from_iter(files.iter().map(|file| format!("- {}\n", text::one_line(file))));
    job.work.feedback = Some(format!("# Conflicts with {with}\n\n{listed}"));
    job.work.conflicts = files;
    Event::Conflicted
}
