//! What a host stores about each of its attempts.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::setbacks::AccountTrouble;
use crate::address;
use crate::agent::model::assignment::StepOutcome;
use crate::context::Context;
use crate::fleet::wire::AttemptTerms;
use crate::os::clock;
use crate::store::Document;
use crate::store::workers::{Worker, WorkerStatus};
use crate::town::Town;
use crate::worker::model::attempt_report::{AttemptEnding, AttemptReport, Setback};
use crate::worker::model::job::Job;
use crate::worker::model::remote_step::StepTask;
use crate::worker::model::work::Work;

/// A job that this host has been granted, and how far it has got. It is stored under its fence.
#[derive(Clone, Serialize, Deserialize)]
pub struct HostAttempt {
    /// The number that the town gave this attempt. A report counts only if it has the step's current fence.
    pub fence: u64,
    pub task: StepTask,
    /// The reply subject of the job's queue message. The host publishes there to tell NATS that it is still working.
    #[serde(rename = "receipt")]
    pub ack_subject: String,
    pub stage: AttemptStage,
    #[serde(default)]
    pub terms: AttemptTerms,
    /// The fingerprint of this host's checks when the verification began.
    pub checks: Option<String>,
    /// The report of the agent's finished work, to be sent while the verification runs.
    pub checkpoint: Option<AttemptReport>,
    /// What has kept this host from doing the whole step.
    pub setback: Option<Setback>,
    pub account_trouble: Option<AccountTrouble>,
    /// Why the work does not fit in a bundle, while the host waits for the town to raise its limit.
    pub too_large: Option<String>,
}

impl Document for HostAttempt {
    const KIND: &'static str = "stint";
}

/// The stages of an attempt, in order.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttemptStage {
    CheckingOut,
    /// The agent is running.
    Working,
    /// The work is being verified. The value is the agent's outcome.
    Verifying(StepOutcome),
    /// The work is being put in a bundle.
    #[serde(rename = "pushing")]
    HandingIn(AttemptEnding),
    CleaningUp(AttemptReport),
    /// The attempt has ended. It stays stored until NATS has its report.
    Over(AttemptReport),
}

impl HostAttempt {
    pub fn new(fence: u64, task: StepTask, ack_subject: String, terms: AttemptTerms) -> HostAttempt {
        let stage = AttemptStage::CheckingOut;
        HostAttempt {
            fence,
            task,
            ack_subject,
            stage,
            terms,
            checks: None,
            checkpoint: None,
            setback: None,
            account_trouble: None,
            too_large: None,
        }
    }

    /// Returns the worker's address, `RIG/N`.
    pub fn address(&self) -> String {
        address::of_worker(&self.task.rig, self.task.issue)
    }

    /// The envelope of the town's bundle, while the attempt waits for that to be downloaded.
    pub fn awaited_bundle(&self, town: &Town) -> Option<&String> {
        let is_needed = matches!(self.stage, AttemptStage::CheckingOut);
        self.task.bundle.as_ref().filter(|envelope| is_needed && !town.bundle_file(envelope).exists())
    }

    pub fn save(&self, context: &Context) -> Result<()> {
        context.store.durably(|| context.store.put(&self.fence.to_string(), self))
    }

    /// Returns the attempt as a local `Job`, which is how `gt done`, `gt worker verify` and `gt status` on this host
    /// see it.
    pub(super) fn as_job(&self, status: WorkerStatus) -> Job {
        let StepTask { rig, issue, title, base, feedback, conflicts, .. } = self.task.clone();
        Job {
            worker: Worker {
                rig,
                issue,
                status,
                since: clock::now(),
                pr: None,
                reason: None,
                last_alert: None,
            },
            work: Work { title, base, feedback, conflicts, ..Work::default() },
        }
    }
}
