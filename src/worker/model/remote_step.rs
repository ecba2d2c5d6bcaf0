//! A remote step: a step that the town has handed to its fleet.
//!
//! The patrol stores the step and later applies its result. In between, `fleet::link` moves it from the queue to a host
//! and back. Only this record, in the town's database, decides which host has the step.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::step_kind::StepKind;
use crate::agent::model::assignment::StepOutcome;
use crate::os::moment::Moment;
use crate::store::{Document, Store};
use crate::text;

/// Everything that a host is told about a step. A task contains no command, program path or credential.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StepTask {
    pub rig: String,
    pub issue: u32,
    #[serde(rename = "duty")]
    pub step_kind: StepKind,
    /// The issue's title.
    pub title: String,
    /// The name of the base branch.
    pub base: String,
    pub issue_text: String,
    /// The failure output or the comments that the step is about.
    pub feedback: Option<String>,
    /// The files whose conflicts the agent must resolve.
    pub conflicts: Vec<String>,
    /// The commit at which the step begins.
    pub start: String,
    /// A commit to merge into `start` before the agent runs.
    pub merging: Option<String>,
}

impl Document for StepTask {
    const KIND: &'static str = "task";
}

/// The town's record of a remote step. It is stored under the worker's address, beside its `StepTask`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RemoteStep {
    /// The id of the step's message in the queue.
    pub ticket: String,
    /// When the worker entered the status that this step is for.
    pub given_for: Moment,
    #[serde(rename = "duty")]
    pub step_kind: StepKind,
    /// Whether the step is meant for an ephemeral host.
    pub is_heavy: bool,
    /// The head of the town's worktree when the step was sent.
    #[serde(rename = "left_at")]
    pub sent_head: String,
    /// A fingerprint of that worktree's uncommitted changes at the time. They are a merge in progress, or nothing.
    #[serde(default, rename = "left_with")]
    pub sent_changes: String,
    /// The latest commit that a host has reported.
    pub handed_in: Option<String>,
    /// The number of attempts that ended because their host died or was at fault.
    pub losses: u32,
    pub state: RemoteStepState,
}

impl Document for RemoteStep {
    const KIND: &'static str = "errand";
}

/// Where a remote step is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RemoteStepState {
    /// The step is waiting for a host.
    Queued { since: Moment },
    /// A host is running the step.
    Held(Holder),
    /// The step has ended, and the patrol has yet to apply the result.
    Over(AttemptEnding),
}

/// The host that is running a remote step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    pub host_id: String,
    /// The host's name.
    pub host: String,
    /// The attempt's fencing token. It is unique within a town, and a later attempt has a greater one.
    pub fence: u64,
    /// When the host was given the step.
    pub since: Moment,
}

/// How a host's attempt at a step ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttemptEnding {
    /// The step ran to its end.
    Finished {
        outcome: StepOutcome,
        /// The result of verifying the work on the host. `None` for a review, or if the agent gave up.
        verification: Option<StepOutcome>,
    },
    /// The worker has failed, as it would have on any machine.
    Failed(String),
    /// The host is at fault, and another may do better.
    Fault(String),
    /// The host returned the step unfinished, which does not count as a lost attempt.
    GivenBack,
}

/// A host's report to the town that an attempt has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AttemptReport {
    /// The worker's address.
    pub address: String,
    /// The attempt's fencing token, as in `Holder`.
    pub fence: u64,
    pub ending: AttemptEnding,
    /// The commit that was pushed to the attempt's ref.
    pub commit: Option<String>,
}

/// Makes a random id for a message in the queue.
pub fn new_ticket() -> String {
    format!("{:016x}", fastrand::u64(..))
}

/// Whether `text` is a full commit id. Text from another machine must pass this before it goes on git's command line.
pub fn is_commit(text: &str) -> bool {
    [40, 64].contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Deletes the worker's remote step and its task, if it has them.
pub fn withdraw(store: &Store, address: &str) -> Result<()> {
    store.delete::<RemoteStep>(address).and(store.delete::<StepTask>(address))
}

impl RemoteStep {
    pub fn holder(&self) -> Option<&Holder> {
        if let RemoteStepState::Held(holder) = &self.state { Some(holder) } else { None }
    }

    pub fn queued_since(&self) -> Option<Moment> {
        if let RemoteStepState::Queued { since } = self.state { Some(since) } else { None }
    }

    /// When the step was queued, or when its host took it.
    pub fn since(&self) -> Moment {
        self.queued_since().or(self.holder().map(|holder| holder.since)).unwrap_or(self.given_for)
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, RemoteStepState::Over(_))
    }

    /// Applies a host's report, and returns true. Returns false and changes nothing if the report is not from the
    /// attempt that currently has the step.
    pub fn take_report(&mut self, report: &AttemptReport, attempts_allowed: u32, now: Moment) -> bool {
        if self.holder().is_none_or(|holder| holder.fence != report.fence) {
            return false;
        }
        self.handed_in = report.commit.clone().filter(|commit| is_commit(commit)).or(self.handed_in.take());
        // The step needs a new ticket. That host still has the old message, which would not be offered again before the
        // host's timeout.
        self.ticket = new_ticket();
        match &report.ending {
            AttemptEnding::GivenBack => self.state = RemoteStepState::Queued { since: now },
            AttemptEnding::Fault(why) => self.lose(&format!("could not do it: {why}"), attempts_allowed, now),
            ending @ (AttemptEnding::Finished { .. } | AttemptEnding::Failed(_)) => {
                self.state = RemoteStepState::Over(ending.clone());
            }
        }
        true
    }

    /// Counts a lost attempt, and queues the step again or fails it if no attempt is left. `how` completes a sentence
    /// that begins with "the host".
    pub fn lose(&mut self, how: &str, attempts_allowed: u32, now: Moment) {
        self.losses += 1;
        self.state = if self.losses < attempts_allowed {
            RemoteStepState::Queued { since: now }
        } else {
            let attempts = text::count(self.losses as usize, "attempt");
            let ending = AttemptEnding::Failed(format!(
                "its step was lost in {attempts}; in the last, the host {how}"
            ));
            RemoteStepState::Over(ending)
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(fence: u64) -> RemoteStepState {
        RemoteStepState::Held(Holder { host_id: "1".into(), host: "one".into(), fence, since: Moment::at(0) })
    }

    fn remote_step() -> RemoteStep {
        RemoteStep {
            ticket: String::new(),
            given_for: Moment::at(0),
            step_kind: StepKind::Fix,
            is_heavy: false,
            sent_head: String::new(),
            sent_changes: String::new(),
            handed_in: None,
            losses: 0,
            state: held(2),
        }
    }

    fn report(fence: u64, ending: AttemptEnding) -> AttemptReport {
        AttemptReport { address: "shop/1".into(), fence, ending, commit: Some(fence.to_string().repeat(40)) }
    }

    #[test]
    fn only_the_holder_reports_and_only_once() {
        let mut remote_step = remote_step();
        let taken = [1, 3, 2, 2].map(|fence| {
            remote_step.take_report(&report(fence, AttemptEnding::Failed("x".into())), 3, Moment::at(1))
        });
        assert_eq!(taken, [false, false, true, false]);
        assert_eq!((remote_step.is_over(), remote_step.handed_in), (true, Some("2".repeat(40))));
    }

    #[test]
    fn faults_and_deaths_count_as_losses_and_a_returned_step_does_not() {
        let mut remote_step = remote_step();
        for ending in [
            AttemptEnding::GivenBack,
            AttemptEnding::Fault("x".into()),
            AttemptEnding::GivenBack,
            AttemptEnding::GivenBack,
        ] {
            assert!(remote_step.take_report(&report(2, ending), 2, Moment::at(1)));
            assert_eq!(remote_step.queued_since(), Some(Moment::at(1)));
            remote_step.state = held(2);
        }
        remote_step.lose("fell silent", 2, Moment::at(2));
        let ending = AttemptEnding::Failed(
            "its step was lost in 2 attempts; in the last, the host fell silent".into(),
        );
        assert_eq!(remote_step.state, RemoteStepState::Over(ending));
    }

    #[test]
    fn a_reported_commit_that_is_not_a_commit_id_is_ignored() {
        let mut remote_step = remote_step();
        let malicious =
            AttemptReport { commit: Some("--upload-pack=x".into()), ..report(2, AttemptEnding::GivenBack) };
        assert!(remote_step.take_report(&malicious, 3, Moment::at(1)));
        assert_eq!(remote_step.handed_in, None);
    }
}
