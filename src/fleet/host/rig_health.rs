//! Whether a host is fit for one rig's jobs: the result of its trial of the rig, and any pause after a setback.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use chrono::Utc;

use super::attempt::checkout;
use super::attempt::setbacks::LONGEST_WAIT;
use crate::agent::model::restarts;
use crate::context::Context;
use crate::os::clock;
use crate::rig::Rig;
use crate::rig::fault::{Fault, Trouble};
use crate::text;
use crate::worker::model::attempt_report::{Setback, SetbackKind};
use crate::worker::step::trial;

/// The longest that a host stays away after a setback whose end is not known.
const LONGEST_QUARANTINE: Duration = Duration::from_secs(30 * 60);

/// A host's fitness for one rig.
#[derive(Default)]
pub struct RigHealth {
    /// A fingerprint of the settings that were last tried. It is empty if a new trial is due.
    tried_settings: String,
    /// The thread that fetches the repository and tries the rig's commands on its base.
    trial: Option<JoinHandle<Result<()>>>,
    /// Why the last trial has failed, if it has.
    trouble: Option<Trouble>,
    quarantine: Option<Quarantine>,
    /// The number of jobs in a row that have ended in a setback.
    setbacks: u32,
    /// Whether the host has finished its last job.
    pub is_proven: bool,
}

/// A period in which the host takes none of the rig's jobs.
struct Quarantine {
    why: String,
    until: Instant,
}

/// How a trial has ended.
#[derive(PartialEq)]
pub enum TrialEnd {
    /// It has passed after one that failed, so something has been mended.
    Recovered,
    Other,
}

/// How long a host stays away after `setback`, which is its latest of `count` in a row.
fn quarantine_length(setback: &Setback, count: u32, heartbeat: Duration) -> Duration {
    let back_off = restarts::doubled(heartbeat, count.min(20)).min(LONGEST_QUARANTINE);
    match setback.kind {
        SetbackKind::UsageLimit(Some(reset_at)) => (reset_at - Utc::now()).to_std().unwrap_or(back_off),
        SetbackKind::UsageLimit(None) => back_off.max(LONGEST_WAIT),
        SetbackKind::Fault | SetbackKind::Outage | SetbackKind::Login => back_off,
    }
}

impl RigHealth {
    /// Declines the rig's jobs for a while, and has the rig tried again. A host that fails at once would otherwise be the
    /// first to ask for each job.
    pub fn note_setback(&mut self, setback: &Setback, heartbeat: Duration) {
        self.setbacks += 1;
        self.is_proven = false;
        let length = quarantine_length(setback, self.setbacks, heartbeat);
        let why = match setback.kind {
            SetbackKind::UsageLimit(Some(_)) => setback.why.clone(),
            _ => format!("it is quarantined for {}, as {}", text::duration_text(length), setback.summary()),
        };
        self.quarantine = Some(Quarantine { why, until: Instant::now() + length });
        if matches!(setback.kind, SetbackKind::Fault | SetbackKind::Outage) {
            self.tried_settings.clear();
        }
    }

    pub fn note_success(&mut self) {
        self.setbacks = 0;
        self.is_proven = true;
    }

    /// Ends any quarantine, because a person has changed the host's settings.
    pub fn lift_quarantine(&mut self) {
        self.quarantine = None;
    }

    /// Whether the host is on its first trial, or on one that follows a success.
    pub fn is_on_hopeful_trial(&self) -> bool {
        self.trial.is_some() && self.trouble.is_none()
    }

    /// Stores the result of a trial that has ended. Returns `None` if none has.
    pub fn collect_trial(&mut self) -> Option<TrialEnd> {
        let outcome = self.trial.take_if(|trial| trial.is_finished())?.join();
        let failure = outcome.unwrap_or_else(|_| Err(anyhow!("the trial has panicked"))).err();
        let before = self.trouble.take();
        self.trouble =
            failure.map(|error| Trouble::after(before.as_ref(), Fault::of_rig(&error), clock::now()));
        Some(if before.is_some() && self.trouble.is_none() { TrialEnd::Recovered } else { TrialEnd::Other })
    }

    /// Fails with the reason unless the host is fit for the rig's jobs. Starts a trial if one is due.
    pub fn check(&mut self, context: &Context, rig: Rig, base: &str, heartbeat: Duration) -> Result<()> {
        let settings = trial::settings_fingerprint(context, rig, base);
        let is_retry_due = self.trouble.as_ref().is_some_and(|it| it.is_retry_due(heartbeat, clock::now()));
        if self.trial.is_none() && (is_retry_due || self.tried_settings != settings) {
            self.tried_settings = settings;
            let (town, config) = (context.town.clone(), context.config.clone());
            let (name, base) = (rig.name.to_owned(), base.to_owned());
            self.trial = Some(std::thread::spawn(move || {
                let context = Context::with_config(town, config)?;
                checkout::try_rig(&context, Rig::find(&context.config, &name)?, &base)
            }));
        }
        self.quarantine.take_if(|quarantine| Instant::now() >= quarantine.until);
        match (&self.quarantine, &self.trouble, &self.trial) {
            (Some(quarantine), ..) => bail!("{}", quarantine.why),
            (None, Some(trouble), _) => bail!("{}", trouble.fault),
            (None, None, Some(_)) => bail!("it is fetching the repository and trying it"),
            (None, None, None) => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;

    #[test]
    fn a_quarantine_doubles_up_to_a_limit_and_a_usage_limit_lasts_until_its_reset() {
        let minutes = |kind, count| {
            let setback = Setback { kind, why: String::new(), last_lines: Vec::new() };
            quarantine_length(&setback, count, Duration::from_secs(30)).as_secs().div_ceil(60)
        };
        assert_eq!([1, 2, 3, 99].map(|count| minutes(SetbackKind::Fault, count)), [1, 2, 4, 30]);
        let limit = |hours| SetbackKind::UsageLimit(Some(Utc::now() + TimeDelta::hours(hours)));
        assert_eq!([minutes(limit(4), 1), minutes(limit(-1), 1)], [240, 1]);
        assert_eq!(minutes(SetbackKind::UsageLimit(None), 1), 10);
    }
}
