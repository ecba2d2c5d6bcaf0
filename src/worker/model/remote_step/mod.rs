//! A remote step: a step that the town has handed to its fleet.
//!
//! The patrol stores the step and later applies its result. In between, `fleet::link` moves it from the queue to a host
//! and back. Only this record, in the town's database, decides which host has the step.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::attempt_report::{AttemptEnding, AttemptReport, Setback};
use super::step_kind::StepKind;
use crate::agent::model::assignment::StepOutcome;
use crate::os::moment::Moment;
use crate::store::{Document, Store, Unreadable};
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
    /// The town's own rules for ignoring files, which the repository does not have.
    #[serde(default)]
    pub ignored: String,
    /// The envelope of the bundle that the host needs, if the remote does not have everything.
    pub bundle: Option<String>,
}

impl Document for StepTask {
    const KIND: &'static str = "task";
}

/// The town's record of a remote step. It is stored under the worker's address, beside its `StepTask`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    /// The envelope of the bundle in which that commit came.
    pub handed_in_bundle: Option<String>,
    /// The fence of the attempt that has handed in that commit, or has finished the step.
    #[serde(default)]
    pub result_fence: u64,
    /// The fingerprint of the checks with which that attempt has verified the work.
    pub checks: Option<String>,
    /// The agent's outcome, once its host has handed in the work and has only the verification left to do.
    pub checkpoint: Option<StepOutcome>,
    /// The host that fell silent while it had the step. It may go on for as long as no other has taken the step.
    pub silent_holder: Option<Holder>,
    #[serde(flatten)]
    pub history: StepHistory,
    pub state: RemoteStepState,
}

/// What has happened to the attempts at one step. It carries over when the step is sent again with newer work.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StepHistory {
    /// The number of attempts that ended because their host died.
    pub losses: u32,
    /// The hosts that have failed the step by their own fault.
    pub failed_on: Vec<FailedHost>,
    /// What the step waits for on its host, or why its last host gave it back.
    pub wait: Option<String>,
}

/// A host that has failed a step by its own fault.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FailedHost {
    pub host_id: String,
    /// The host's generation at the time. The host is not given the step again while it has this one.
    pub generation: String,
    /// Whether the host had finished its previous job.
    pub was_proven: bool,
    /// The host's name and its fault, for a person.
    pub summary: String,
}

impl StepHistory {
    /// The fault for which the host in this generation may not have the step, if there is one.
    pub fn fault_of(&self, generation: &str) -> Option<&FailedHost> {
        self.failed_on.iter().find(|it| it.generation == generation)
    }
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
    /// The attempt has ended, and the patrol has yet to apply the result or to send the step again.
    Over(AttemptEnding),
}

/// The host that is running a remote step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    pub host_id: String,
    /// The host's name.
    pub host: String,
    /// The host's generation, as in its heartbeat.
    #[serde(default)]
    pub generation: String,
    /// Whether the host had finished its previous job when it took the step.
    #[serde(default)]
    pub is_proven: bool,
    /// The attempt's fencing token. It is unique within a town, and a later attempt has a greater one.
    pub fence: u64,
    /// When the host was given the step.
    pub since: Moment,
}

/// An attempt that the town no longer wants, and whose host has yet to hand in its work. It is stored under the worker's
/// address.
#[derive(Serialize, Deserialize)]
pub struct RecalledAttempt(pub Holder);

impl Document for RecalledAttempt {
    const KIND: &'static str = "recalled_attempt";
    const IS_REBUILT: bool = true;
}

/// Whether `text` is a full commit id. Text from another machine must pass this before it goes on git's command line.
pub fn is_commit(text: &str) -> bool {
    [40, 64].contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Deletes the worker's remote step and its task, if it has them. A host that has the step is then awaited.
pub fn withdraw(store: &Store, address: &str) -> Result<()> {
    let remote_step = store.get::<RemoteStep>(address).or_else(Unreadable::skip_unreadable)?;
    if let Some(holder) = remote_step.as_ref().and_then(RemoteStep::holder) {
        store.put(address, &RecalledAttempt(holder.clone()))?;
    }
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

    /// The attempt whose result is wanted: that of the holder, or of a silent host whose step nobody has taken.
    pub fn wanted_attempt(&self) -> Option<&Holder> {
        self.holder().or(self.silent_holder.as_ref().filter(|_| self.queued_since().is_some()))
    }

    /// Gives the step to a host.
    pub fn grant(&mut self, holder: Holder) {
        self.state = RemoteStepState::Held(holder);
        self.silent_holder = None;
        self.history.wait = None;
    }

    /// Gives the step back to its silent host, which has been heard from. Its silence then counts as no loss.
    pub fn reinstate(&mut self) {
        if let Some(holder) = self.wanted_attempt().cloned().filter(|_| self.holder().is_none()) {
            self.history.losses = self.history.losses.saturating_sub(u32::from(self.checkpoint.is_none()));
            self.grant(holder);
        }
    }

    /// Applies a host's report, and returns true. Returns false and changes nothing if the report is not from the
    /// attempt that is wanted.
    pub fn take_report(&mut self, report: &AttemptReport) -> bool {
        let Some(holder) = self.take_work(report) else { return false };
        self.checks = report.checks.clone();
        let setback = report.setback.as_ref().map(Setback::summary);
        self.history.wait = setback.as_ref().map(|why| format!("{} gave it back: {why}", holder.host));
        let ending = match &report.ending {
            AttemptEnding::Finished { .. } | AttemptEnding::Failed(_) => {
                self.result_fence = report.fence;
                Some(report.ending.clone())
            }
            AttemptEnding::GivenBack => self.ending_so_far(),
            AttemptEnding::Fault(why) => {
                let Holder { host_id, host, generation, is_proven, .. } = holder;
                let summary = format!("{host} has failed it: {}", setback.as_ref().unwrap_or(why));
                self.history.wait = Some(summary.clone());
                self.history.failed_on.retain(|earlier| earlier.host_id != host_id);
                self.history.failed_on.push(FailedHost {
                    host_id,
                    generation,
                    was_proven: is_proven,
                    summary,
                });
                self.ending_so_far()
            }
        };
        self.state = RemoteStepState::Over(ending.unwrap_or(AttemptEnding::GivenBack));
        true
    }

    /// Notes that the agent has finished, from the report that a host sends before it verifies the work.
    pub fn take_checkpoint(&mut self, report: &AttemptReport) {
        if let AttemptEnding::Finished { outcome, .. } = &report.ending
            && self.take_work(report).is_some()
        {
            self.result_fence = report.fence;
            self.checkpoint = Some(outcome.clone());
        }
    }

    /// Notes the work in a report of the wanted attempt, and returns its holder. Returns `None` for any other report.
    fn take_work(&mut self, report: &AttemptReport) -> Option<Holder> {
        let holder = self.wanted_attempt().filter(|holder| holder.fence == report.fence)?.clone();
        self.reinstate();
        if let Some(commit) = report.commit.clone().filter(|commit| is_commit(commit)) {
            self.handed_in = Some(commit);
            self.handed_in_bundle = report.bundle.clone();
            self.result_fence = report.fence;
        }
        Some(holder)
    }

    /// The ending that the step has if nothing more is heard of its last attempt, or `None` if that has left nothing.
    /// The patrol then takes the work into the town's worktree, and sends what remains to be done.
    pub fn ending_so_far(&self) -> Option<AttemptEnding> {
        match self.checkpoint.clone() {
            Some(outcome) => Some(AttemptEnding::Finished { outcome, verification: None }),
            None => self.handed_in_bundle.as_ref().map(|_| AttemptEnding::GivenBack),
        }
    }

    /// Queues the step again, although its holder may yet be heard from.
    pub fn requeue(&mut self, now: Moment) {
        self.history.wait = None;
        self.silent_holder = self.holder().cloned();
        self.state = RemoteStepState::Queued { since: now };
    }

    /// Takes the step from a host that has fallen silent, and queues it again. That counts as a lost attempt unless the
    /// agent had finished, and fails the step if no attempt is left. `how` completes a sentence that begins with "the
    /// host".
    pub fn lose(&mut self, how: &str, attempts_allowed: u32, now: Moment) {
        self.history.losses += u32::from(self.checkpoint.is_none());
        self.requeue(now);
        if self.history.losses >= attempts_allowed {
            let attempts = text::count(self.history.losses as usize, "attempt");
            let why = format!("its step was lost in {attempts}; in the last, the host {how}");
            self.state = RemoteStepState::Over(AttemptEnding::Failed(why));
        }
    }
}

#[cfg(test)]
mod tests;
