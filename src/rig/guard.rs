//! The guard: the stored result of checking that a rig's base is protected, with its alert and its advice.
//!
//! The guard *holds* when the protection is sufficient, which `protection` decides.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Rig;
use super::fault::ALERT_ON_OUTAGE_AFTER;
use super::protection::{Assessment, GuardStatus, Missing, Protection};
use crate::context::Context;
use crate::github::GitHub;
use crate::github::protection::RequiredCheck;
use crate::notify;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;

/// The result of the last check of a base's protection. It is stored under the rig's name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Guard {
    /// Whether the guard holds.
    pub enabled: bool,
    pub repo: String,
    /// The base branch. Unless the config names it, this is `None` until GitHub has named the default branch.
    pub base: Option<String>,
    pub checked_at: Option<DateTime<Utc>>,
    #[serde(flatten)]
    pub assessment: Assessment,
    /// The checks that the protection required when the guard last held.
    pub required_checks: Vec<RequiredCheck>,
    /// Whether the token may read the branch, even if it may not read its protection.
    is_base_readable: bool,
    /// The last status other than `Unreachable`, which says nothing about the branch.
    last_known: GuardStatus,
    /// The repository that was checked; see `Rig::repo_key`.
    repo_key: String,
    /// When the current status began.
    since: Option<Moment>,
}

impl Document for Guard {
    const KIND: &'static str = "guard";
    const IS_REBUILT: bool = true;
}

impl Guard {
    /// Loads the rig's guard, or returns an unchecked one. A record for another repository or branch is ignored, and so
    /// is one that relies on an `own_gate` that is no longer set.
    pub fn stored(context: &Context, rig: Rig) -> Result<Guard> {
        let is_current = |guard: &Guard| {
            guard.repo_key == rig.repo_key()
                && (rig.settings.base.is_none() || guard.base == rig.settings.base)
                && (rig.settings.own_gate || guard.assessment.status != GuardStatus::OwnGate)
        };
        let stored = context.store.get(rig.name)?.filter(is_current);
        Ok(stored.unwrap_or_else(|| Guard::of(rig, rig.settings.base.clone(), Assessment::default())))
    }

    /// Checks the base's protection on GitHub now. The result is not stored.
    pub fn read(rig: Rig, github: &GitHub) -> Guard {
        match rig.base(github) {
            Ok(base) => {
                let protection = Protection::read_for_guard(github, &base);
                let assessment = protection.assess(rig.settings);
                let is_base_readable =
                    assessment.status != GuardStatus::NoAccess || github.branch(&base).is_ok();
                let guard = Guard::of(rig, Some(base), assessment);
                Guard { required_checks: protection.required_checks(), is_base_readable, ..guard }
            }
            Err(error) => Guard::of(rig, None, Assessment::failed(&error)),
        }
    }

    /// Makes a guard from an assessment that has just been made.
    pub fn of(rig: Rig, base: Option<String>, assessment: Assessment) -> Guard {
        let now = Some(clock::now()).filter(|_| assessment.status != GuardStatus::Unchecked);
        let enabled = assessment.holds();
        let checked_at = now.map(|now| now.wall);
        Guard {
            enabled,
            repo: rig.repo().into(),
            base,
            checked_at,
            required_checks: Vec::new(),
            is_base_readable: false,
            last_known: assessment.status,
            assessment,
            repo_key: rig.repo_key(),
            since: now,
        }
    }

    /// Whether the rig's workers may run. Where they merge nothing, the base needs no protection.
    pub fn lets_workers_advance(&self, rig: Rig) -> bool {
        use GuardStatus::*;
        let only_opens_pulls = rig.settings.worker().is_some() && !rig.settings.auto_merge;
        let was_read = match self.assessment.status {
            Unprotected | NotOnPlan | NoAccess => self.is_base_readable,
            Protected | OwnGate | Unchecked | NoToken | Unreachable => false,
        };
        self.enabled || (only_opens_pulls && was_read)
    }

    /// Checks the base's protection for the patrol. While GitHub's refusals keep no worker from running, they are asked
    /// for only now and then. The gate still asks before every merge.
    pub fn poll(&self, rig: Rig, github: &GitHub) -> Guard {
        let read = || Guard::read(rig, github);
        if self.lets_workers_advance(rig) { github.polling(read) } else { read() }
    }

    /// Stores this result, and records an event if it differs from the previous one.
    pub fn store(&mut self, context: &Context, rig: Rig) -> Result<()> {
        let store = &context.store;
        store.atomically(|| {
            let before = Guard::stored(context, rig)?;
            self.base = self.base.take().or(before.base);
            if !self.enabled {
                self.required_checks = before.required_checks;
            }
            let Assessment { status, missing, .. } = &self.assessment;
            if *status == GuardStatus::Unreachable {
                self.last_known = before.last_known;
            }
            if (*status, missing) == (before.assessment.status, &before.assessment.missing) {
                self.since = before.since;
            } else {
                let details = json!({
                    "rig": rig.name, "repo": self.repo, "enabled": self.enabled, "status": status, "missing": missing,
                });
                store.record_with("repo.guard_changed", None, &format!("{}: {}", rig.name, self.reason()), details)?;
            }
            // A different status has a different remedy, so the old alert is resolved to make way for a new one.
            if self.lets_workers_advance(rig) || self.last_known != before.last_known {
                notify::resolve(context, &condition(rig.name))?;
            }
            store.put(rig.name, self)
        })
    }

    /// Stores this result, and raises an alert if it stops the rig. A short outage raises none.
    pub fn store_and_alert(mut self, context: &Context, rig: Rig) -> Result<()> {
        self.store(context, rig)?;
        let is_brief_outage = self.assessment.status == GuardStatus::Unreachable
            && self.since.is_none_or(|since| clock::now().since(since) < ALERT_ON_OUTAGE_AFTER);
        let is_harmless = is_brief_outage || self.lets_workers_advance(rig);
        let Some(remedy) = self.remedy(rig).filter(|_| !is_harmless) else { return Ok(()) };
        let title = format!("{} merges nothing, as its guard does not hold", rig.name);
        notify::track(context, &condition(rig.name), Some((title, format!("{}.\n{remedy}", self.reason()))))
    }

    /// Explains the status in one line, for a person.
    pub fn reason(&self) -> String {
        let branch = format!("{} of {}", self.base.as_deref().unwrap_or("the default branch"), self.repo);
        let error = self.assessment.error.as_deref().unwrap_or_default();
        match self.assessment.status {
            GuardStatus::Unchecked => format!("{branch} has not been checked yet"),
            GuardStatus::Protected => format!("{branch} requires up-to-date branches and a status check"),
            GuardStatus::OwnGate => {
                format!("GitHub's plan has no protection for {branch}, so gt relies on its own gate")
            }
            GuardStatus::Unprotected => {
                let missing = self.assessment.missing.iter().map(|missing| match missing {
                    Missing::Strict => "up-to-date branches (strict)",
                    Missing::Contexts => "any status check (contexts)",
                });
                format!(
                    "{branch} is unprotected: it does not require {}",
                    Vec::from_iter(missing).join(" or ")
                )
            }
            GuardStatus::NotOnPlan => format!("GitHub's plan has no protection for {branch}"),
            GuardStatus::NoAccess => {
                format!("the token may not look at the protection of {branch} ({error})")
            }
            GuardStatus::NoToken if !error.is_empty() => error.into(),
            GuardStatus::NoToken => format!("there is no token with which to check {branch}"),
            GuardStatus::Unreachable => format!("the protection of {branch} is unknown: {error}"),
        }
    }

    /// Returns what a person can do to make the guard hold, or `None` if it holds.
    pub fn remedy(&self, rig: Rig) -> Option<String> {
        let name = rig.name;
        Some(match self.assessment.status {
            GuardStatus::Protected | GuardStatus::OwnGate => return None,
            GuardStatus::Unchecked => format!("`gt rig guard {name}` checks it now."),
            GuardStatus::Unprotected => format!("`gt rig guard {name} --enable` adds the rules."),
            GuardStatus::NotOnPlan => format!(
                "Upgrade the plan, make the repository public, or rely on gt's own gate: set own_gate = true \
                 and required_checks = [\"NAME\"] under [rigs.{name}]."
            ),
            GuardStatus::NoAccess => {
                "Check the names of the repository and the branch, and that the token is valid. Classic \
                 protection shows only to a token that may read the repository's administration; a ruleset \
                 needs no such right. With auto_merge = false, workers open pull requests without the guard."
                    .into()
            }
            GuardStatus::NoToken if rig.settings.app.is_some() => {
                format!(
                    "Check id and key_file under [rigs.{name}.app], and that the App is installed on the repository."
                )
            }
            GuardStatus::NoToken => {
                "Set GITHUB_TOKEN and run `gt up`, or log in with `gh auth login`.".into()
            }
            GuardStatus::Unreachable => {
                "gt tries again in every patrol cycle. Check the network and api_url if this lasts.".into()
            }
        })
    }
}

fn condition(rig: &str) -> String {
    format!("guard:{rig}")
}

/// Resolves a rig's guard alert and deletes its stored guard.
pub fn forget(context: &Context, rig: &str) -> Result<()> {
    notify::resolve(context, &condition(rig))?;
    context.store.delete::<Guard>(rig)
}
