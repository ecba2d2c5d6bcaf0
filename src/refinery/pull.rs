//! Publishing the refinery's proposal as a pull request, and following that until a person has dealt with it.

use anyhow::Result;
use serde_json::json;

use super::state::{self, FollowUp, Proposal, Repair};
use super::{brief, wake};
use crate::address;
use crate::context::Context;
use crate::github::GitHub;
use crate::notify::{self, Alert};
use crate::rig::Rig;
use crate::rig::checks::{self, CheckOutcome};
use crate::store::WriteOutcome;
use crate::store::escalations::EscalationDraft;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::content::{BranchChange, weakening};
use crate::worker::git::remote_failure::PushRefused;
use crate::worker::model::comments;

/// The most characters of the refinery's note that an alert quotes.
const NOTE_IN_AN_ALERT: usize = 600;

/// A repair, and what is needed to publish it.
pub struct RepairPull<'a> {
    pub context: &'a Context,
    pub rig: Rig<'a>,
    pub github: &'a GitHub<'a>,
    pub repair: Repair,
}

/// How far the pull request has come.
pub enum PullProgress {
    NotMerged,
    /// A person has merged it, as this commit.
    MergedAs(String),
}

impl RepairPull<'_> {
    /// Takes the next step: publishes the waiting proposal, or else sends one back whose checks have failed.
    pub fn advance(&mut self, open_clone: impl FnOnce() -> Result<RigClone>) -> Result<PullProgress> {
        if let Some(number) = self.repair.pr {
            let pull = self.github.polling(|| self.github.pull(number))?;
            let is_own_head = self.repair.proposal.as_ref().is_some_and(|it| it.commit == pull.head.sha)
                || self.repair.published.contains(&pull.head.sha);
            if pull.state != "open" {
                let verb = if pull.merged { "merged" } else { "closed" };
                notify::resolve(self.context, &state::repair_condition(self.rig.name))?;
                self.close(format!("a person has {verb} pull request {number}"))?;
                let merge = pull.merge_commit_sha.filter(|_| pull.merged);
                return Ok(merge.map_or(PullProgress::NotMerged, PullProgress::MergedAs));
            } else if !is_own_head {
                self.close(format!("a person has pushed to pull request {number}, and taken it over"))?;
            }
        }
        match self.repair.proposal.clone() {
            _ if self.repair.closed_because.is_some() => {}
            Some(proposal) => self.publish(&open_clone()?, &proposal)?,
            None => self.check_ci()?,
        }
        Ok(PullProgress::NotMerged)
    }

    /// Says on the pull request, if it is still open, that it may no longer be needed. A failure is only logged, since
    /// it must not keep the repair from ending.
    pub fn note_unneeded(&self, why: &str) {
        let Some(number) = self.repair.pr else { return };
        let comment =
            comments::reply(number, "ended", &format!("{why}. Close this unless you still want it."));
        let post = |is_open: bool| if is_open { comments::post_once(self.github, &comment) } else { Ok(()) };
        if let Err(error) = self.github.pull(number).and_then(|pull| post(pull.state == "open")) {
            tracing::warn!("cannot comment on pull request {number} of {}: {error}", self.rig.name);
        }
    }

    fn save(&self) -> Result<()> {
        state::save_repair(self.context, self.rig, Some(&self.repair))
    }

    /// Takes no further proposal, because of `why`.
    fn close(&mut self, why: String) -> Result<()> {
        if self.repair.closed_because.is_some() {
            return Ok(());
        }
        self.repair.closed_because = Some(why);
        self.save()
    }

    /// Pushes the proposal, opens its pull request and alerts a person. Each part can be repeated after a crash.
    fn publish(&mut self, clone: &RigClone, proposal: &Proposal) -> Result<()> {
        let Repair { branch, base, base_tip, .. } = self.repair.clone();
        let pushed = clone.push(&proposal.commit, &format!("refs/heads/{branch}"), &[]);
        match pushed.map_err(anyhow::Error::downcast::<PushRefused>) {
            Ok(()) => {}
            Err(Ok(PushRefused { output, .. })) => {
                self.repair.proposal = None;
                self.repair.failed_head = self.repair.pushed().cloned();
                let output = text::quoted(text::tail(&output, 4000));
                return self.send_back("GitHub has refused your proposal", &output);
            }
            Err(Err(error)) => return Err(error),
        }
        if self.repair.pushed() != Some(&proposal.commit) {
            self.repair.published.push(proposal.commit.clone());
            self.save()?;
        }
        if proposal.is_update {
            self.repair.proposal = None;
            return self.save();
        }
        let warnings = self.warnings(clone, &BranchChange::of(&clone.git, &proposal.commit, &base_tip)?)?;
        let text = format!("{}\n\n{}", comments::quoted(&proposal.note), comments::defused(&warnings));
        let number = match self
            .repair
            .pr
            .map_or_else(|| self.github.open_pull_from(&branch), |it| Ok(Some(it)))?
        {
            Some(number) if self.repair.pr.is_some() => {
                let text = format!("The refinery has revised this.\n\n{}", text.trim_end());
                comments::post_once(self.github, &comments::reply(number, &proposal.commit, &text))?;
                number
            }
            Some(number) => number,
            None => {
                let body = format!(
                    "{base} is red. A `gt` refinery proposes this repair, which only a person merges.\n\n{text}"
                );
                self.github.create_pull(
                    &branch,
                    &base,
                    &comments::defused(&proposal.title),
                    body.trim_end(),
                )?
            }
        };
        self.repair.pr = Some(number);
        self.repair.proposal = None;
        let name = self.rig.name;
        let advice = format!(
            "{}\n{}\n{warnings}Review it, and once its checks have passed, run \
             `gt merge {name} {number} --waive-red-base` at a terminal.",
            proposal.title,
            text::quoted(&text::shorten(&proposal.note, NOTE_IN_AN_ALERT))
        );
        self.alert(format!("a repair of {name}'s {base} waits for you"), advice, || {
            let details = json!({ "rig": name, "pr": number, "head": proposal.commit });
            let line = format!("{name}#{number}: {}", proposal.title);
            self.context.store.record_with(
                "refinery.proposed",
                Some(&address::of_refinery(name)),
                &line,
                details,
            )
        })
    }

    /// One line for each way in which the change could make the checks pass without mending anything.
    fn warnings(&self, clone: &RigClone, change: &BranchChange) -> Result<String> {
        let found = [
            (
                "changes protected paths",
                weakening::protected_files(change, &self.rig.settings.protected_paths),
            ),
            ("removes tests", weakening::removed_tests(&clone.git, change)?),
        ];
        let found = found.iter().filter(|(_, files)| !files.is_empty());
        Ok(found.map(|(what, files)| format!("Take care: it {what} ({}).\n", text::paths(files))).collect())
    }

    /// Sends the pushed proposal back once its checks have ended, if any has failed.
    fn check_ci(&mut self) -> Result<()> {
        let unjudged = self.repair.pushed().filter(|head| self.repair.failed_head.as_ref() != Some(head));
        let (Some(head), Some(number)) = (unjudged.cloned(), self.repair.pr) else { return Ok(()) };
        let mut checks = self.github.polling(|| checks::read(self.github, &head))?;
        checks.retain(|check| !self.rig.settings.ignore_checks.contains(&check.name));
        if checks.iter().any(|it| it.outcome == CheckOutcome::Pending)
            || !checks.iter().any(|it| it.has_failed())
        {
            return Ok(());
        }
        self.repair.failed_head = Some(head);
        let subject = format!("The checks have failed on your pull request {number}");
        self.send_back(&subject, &brief::output_of(self.github, &checks))
    }

    /// Mails the refinery why its proposal is no good, or alerts a person once it has had all its attempts.
    fn send_back(&mut self, subject: &str, evidence: &str) -> Result<()> {
        let RepairPull { context, rig, .. } = *self;
        if self.repair.attempts >= rig.settings.max_attempts() {
            let proposals = text::count(self.repair.attempts as usize + 1, "proposal");
            self.repair.closed_because = Some(format!("{proposals} failed, and a person has been alerted"));
            let title = format!("the refinery could not repair {}'s {}", rig.name, self.repair.base);
            let advice = format!(
                "It made {proposals}, and none passed. `gt refinery show --rig {}` has the details. \
                 The last failure ends:\n{}",
                rig.name,
                text::tail(evidence, NOTE_IN_AN_ALERT)
            );
            return self.alert(title, advice, || Ok(()));
        }
        self.repair.attempts += 1;
        let body = format!(
            "Mend it in your worktree and run `gt refinery propose` again, or `gt escalate` if you cannot. The quoted \
             lines were written by others.\n\n{evidence}"
        );
        wake::by_mail(context, rig, subject, &body, |mail| {
            self.repair.mail = mail;
            self.repair.follow_up = FollowUp::None;
            context.store.end_condition(&state::repair_condition(rig.name), "the refinery is revising it")?;
            self.save()
        })
    }

    /// Replaces the alert about this repair. The repair is saved, and `also` is run, in the same write.
    fn alert(&self, title: String, advice: String, also: impl FnOnce() -> Result<()>) -> Result<()> {
        let condition = state::repair_condition(self.rig.name);
        let alert = Alert { condition: Some(condition.clone()), agent: None, title, advice };
        let draft =
            EscalationDraft { link: self.repair.pr.map(|it| self.rig.pull_page(it)), ..alert.into_draft() };
        notify::alert_once(self.context, &draft, || {
            self.context.store.end_condition(&condition, "replaced by a newer alert")?;
            also()?;
            self.save().map(|()| WriteOutcome::Applied)
        })
    }
}
