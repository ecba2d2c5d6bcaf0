//! The CI health of a rig's base branch. The patrol samples the base's checks, and the samples in a row decide whether
//! the base is green or red.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Rig;
use super::checks::{self, CheckOutcome, CiCheck};
use super::guard::{ALERT_ON_OUTAGE_AFTER, Guard};
use crate::context::Context;
use crate::github::protection::RequiredCheck;
use crate::github::{self, GitHub};
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::escalations::EscalationDraft;
use crate::store::{Document, Unreadable};
use crate::text;
use crate::town::config::RigSettings;

/// The most failing checks whose names are stored.
const MAX_FAILURES_NAMED: usize = 10;

/// The state of CI on a base branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CiStatus {
    /// The base has not been sampled yet.
    #[default]
    Unknown,
    /// The base has never had a check.
    None,
    /// The base has had checks, but they have not yet made it green or red.
    Pending,
    Green,
    Red,
}

impl fmt::Display for CiStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// What the samples so far say about a base branch. It is stored under the rig's name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CiHealth {
    pub status: CiStatus,
    /// The number of red samples in a row.
    pub red_streak: u32,
    /// The number of green samples in a row.
    pub green_streak: u32,
    /// The commit that was last sampled.
    pub sha: Option<String>,
    /// The checks that failed in the last sample that was either red or green.
    pub failing: Vec<String>,
    /// The web page of one of the `failing` checks.
    pub link: Option<String>,
    pub sampled_at: Option<DateTime<Utc>>,
    /// Why the last attempt to take a sample failed, if it did.
    pub error: Option<String>,
    /// When the current series of failed attempts began.
    #[serde(rename = "unread_since")]
    unreadable_since: Option<Moment>,
    /// The required checks that have failed, and have not been seen to pass since.
    #[serde(rename = "unmended")]
    unfixed_checks: BTreeSet<String>,
    /// The repository that was sampled; see `Rig::repo_key`.
    repo_key: String,
    /// The branch that was sampled.
    base: String,
}

impl Document for CiHealth {
    const KIND: &'static str = "ci_health";
}

impl CiHealth {
    /// Loads the rig's health. A record for another repository or branch is ignored.
    pub fn stored(context: &Context, rig: Rig, base: &str) -> Result<CiHealth> {
        let fresh = CiHealth { repo_key: rig.repo_key(), base: base.into(), ..CiHealth::default() };
        let is_current =
            |health: &CiHealth| (&health.repo_key, &health.base) == (&fresh.repo_key, &fresh.base);
        Ok(context.store.get(rig.name)?.filter(is_current).unwrap_or(fresh))
    }

    /// Returns the health to show when the stored record cannot be decoded. Nothing is claimed or merged meanwhile.
    pub fn unreadable(record: Unreadable) -> CiHealth {
        CiHealth { error: Some(record.to_string()), ..CiHealth::default() }
    }

    /// Returns the health after one more sample, which found `checks`. This does no I/O.
    pub fn with_sample(
        mut self,
        checks: &[CiCheck],
        required: &[RequiredCheck],
        settings: &RigSettings,
    ) -> CiHealth {
        let is_required = |name: &String| required.iter().any(|it| it.context == *name);
        let counts =
            |check: &&CiCheck| is_required(&check.name) || !settings.ignore_checks.contains(&check.name);
        let checks = Vec::from_iter(checks.iter().filter(counts));
        let failed = || checks.iter().filter(|check| check.has_failed());
        let has_passed = |name: &String| {
            checks.iter().any(|it| it.name == *name && it.outcome == CheckOutcome::Passed && !it.was_skipped)
        };
        self.unfixed_checks.retain(|name| is_required(name) && !has_passed(name));
        self.unfixed_checks.extend(failed().map(|check| check.name.clone()).filter(is_required));
        let worst = checks.iter().map(|check| &check.outcome).max();
        self.status = match (self.status, worst) {
            (CiStatus::Unknown | CiStatus::None, None) => CiStatus::None,
            (CiStatus::Unknown | CiStatus::None, Some(_)) => CiStatus::Pending,
            (status @ (CiStatus::Pending | CiStatus::Green | CiStatus::Red), _) => status,
        };
        match worst {
            // The streaks stay as they are, because every new commit starts with no checks.
            None | Some(CheckOutcome::Pending) => return self,
            // A quick check has passed, but the required check that failed earlier has not started or was skipped.
            Some(CheckOutcome::Passed) if !self.unfixed_checks.is_empty() => return self,
            Some(CheckOutcome::Passed) => {
                self.red_streak = 0;
                self.green_streak = self.green_streak.saturating_add(1);
                if self.status != CiStatus::Red || self.green_streak >= settings.green_samples() {
                    self.status = CiStatus::Green;
                }
            }
            Some(CheckOutcome::Failed(_)) => {
                self.red_streak = self.red_streak.saturating_add(1);
                self.green_streak = 0;
                if self.red_streak >= settings.red_samples() {
                    self.status = CiStatus::Red;
                }
            }
        }
        self.failing =
            failed().take(MAX_FAILURES_NAMED).map(|check| text::shorten(&check.name, 100)).collect();
        self.link = failed().find_map(|check| check.link.clone());
        self
    }

    /// Whether the gate must refuse to merge. One red sample is enough for that, even before it freezes the rig.
    pub fn blocks_merges(&self) -> bool {
        self.status == CiStatus::Red || self.red_streak > 0
    }

    /// Describes the health in one line, for a person.
    pub fn summary(&self) -> String {
        let base = &self.base;
        let failing = self.failing.join(", ");
        match self.status {
            CiStatus::Red if self.red_streak == 0 => {
                format!(
                    "{base} is red until it has had more than {}",
                    text::count(self.green_streak as usize, "green sample")
                )
            }
            CiStatus::Red => format!("{base} is red: {failing} failed"),
            _ if self.red_streak > 0 => format!("{base} was red when last sampled: {failing} failed"),
            CiStatus::Unknown => "the base has not been sampled yet".into(),
            CiStatus::None => format!("{base} has never had a CI check"),
            CiStatus::Pending => format!("the checks of {base} have yet to finish"),
            CiStatus::Green => format!("{base} is green"),
        }
    }
}

/// Takes one sample, stores the new health, and updates the alerts. If the sample cannot be read, the error is stored
/// and the status stays as it was.
pub fn sample(context: &Context, rig: Rig, github: &GitHub, base: &str) -> Result<()> {
    let guard = Guard::stored(context, rig)?;
    let read = || -> github::Result<_> {
        let branch = github.branch(base)?;
        let required = rig.required_checks(guard.required_checks.clone(), &branch);
        checks::read(github, &branch.commit.sha).map(|checks| (branch.commit.sha, checks, required))
    };
    let sample = read();
    let store = &context.store;
    let health = store.atomically(|| {
        let before = CiHealth::stored(context, rig, base)?;
        let from = before.status;
        let health = match &sample {
            Ok((sha, checks, required)) => CiHealth {
                sha: Some(sha.clone()),
                sampled_at: Some(Utc::now()),
                error: None,
                unreadable_since: None,
                ..before.with_sample(checks, required, rig.settings)
            },
            Err(error) => CiHealth {
                error: Some(error.to_string()),
                unreadable_since: before.unreadable_since.or(Some(clock::now())),
                ..before
            },
        };
        // The first sample does not count as a change, unless it makes the base red.
        if health.status != from && (from != CiStatus::Unknown || health.status == CiStatus::Red) {
            let details = json!({
                "rig": rig.name, "repo": rig.repo(), "from": from, "to": health.status, "sha": health.sha,
            });
            store.record_with(
                "repo.health_changed",
                None,
                &format!("{}: {}", rig.name, health.summary()),
                details,
            )?;
        }
        store.put(rig.name, &health).map(|()| health)
    })?;
    update_red_alert(context, rig, &health)?;
    // If the repository cannot be reached at all, the guard's alert already reports that.
    match sample {
        Err(_) if !guard.enabled => Ok(()),
        sample => update_unreadable_alert(context, rig, &health, sample.err()),
    }
}

/// Raises the alert for a red base, or resolves it.
fn update_red_alert(context: &Context, rig: Rig, health: &CiHealth) -> Result<()> {
    let condition = red_condition(rig.name);
    let name = rig.name;
    if health.status != CiStatus::Red {
        return notify::resolve(context, &condition);
    }
    let title = format!("{name} claims and merges nothing, as {} is red", health.base);
    let advice = format!(
        "{}.\nThe usual cause is the last commit, or a flaky job that needs a re-run. To land the fix, run \
         `gt merge {name} PR --waive-red-base` at a terminal.",
        health.summary()
    );
    let alert = Alert { condition: Some(condition), agent: None, title, advice };
    let draft = EscalationDraft { link: health.link.clone(), ..alert.into_draft() };
    notify::raise(context, crate::address::DAEMON, &draft).map(drop)
}

/// Raises the alert for CI results that cannot be read, or resolves it.
fn update_unreadable_alert(
    context: &Context,
    rig: Rig,
    health: &CiHealth,
    error: Option<github::Error>,
) -> Result<()> {
    let condition = unreadable_condition(rig.name);
    let Some(error) = error else { return notify::resolve(context, &condition) };
    let hint = if error.is_lack_of_access() {
        "The usual cause is a fine-grained personal token, which cannot read check runs. Use a classic token with \
         the repo scope, or an app's."
    } else if health.unreadable_since.is_some_and(|since| clock::now().since(since) >= ALERT_ON_OUTAGE_AFTER)
    {
        "The usual cause is an outage at GitHub. gt tries again in every patrol cycle."
    } else {
        return Ok(());
    };
    let title = format!("{} merges nothing, as its CI cannot be read", rig.name);
    notify::track(context, &condition, Some((title, format!("{error}.\n{hint}"))))
}

fn red_condition(rig: &str) -> String {
    format!("ci-red:{rig}")
}

fn unreadable_condition(rig: &str) -> String {
    format!("ci-hidden:{rig}")
}

/// Resolves a rig's CI alerts and deletes its stored health.
pub fn forget(context: &Context, rig: &str) -> Result<()> {
    notify::resolve(context, &red_condition(rig))?;
    notify::resolve(context, &unreadable_condition(rig))?;
    context.store.delete::<CiHealth>(rig)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Applies `samples`, in which each letter is one sample: red, green, pending or empty. Returns the status and the
    /// red streak after each.
    fn states(settings: &str, samples: &str) -> String {
        let settings = toml::from_str(&format!("repo = 'o/n'\n{settings}")).unwrap();
        let check = |outcome| CiCheck {
            name: "ci".into(),
            app: None,
            outcome,
            was_skipped: false,
            link: None,
            report: String::new(),
            run: None,
        };
        let mut health = CiHealth::default();
        let states = samples.chars().map(|sample| {
            let checks = match sample {
                'r' => vec![
                    check(CheckOutcome::Pending),
                    check(CheckOutcome::Failed("failure".into())),
                    check(CheckOutcome::Passed),
                ],
                'g' => vec![check(CheckOutcome::Passed)],
                'p' => vec![check(CheckOutcome::Passed), check(CheckOutcome::Pending)],
                _ => Vec::new(),
            };
            health = health.clone().with_sample(&checks, &[], &settings);
            format!("{}{}", health.status, health.red_streak)
        });
        Vec::from_iter(states).join(" ")
    }

    #[test]
    fn two_red_samples_in_a_row_make_it_red_and_one_green_clears_it() {
        assert_eq!(states("", "grgrrrg"), "green0 green1 green0 green1 red2 red3 green0");
    }

    #[test]
    fn a_pending_or_empty_sample_changes_neither_state_nor_streak() {
        assert_eq!(states("", "grperpe"), "green0 green1 green1 green1 red2 red2 red2");
    }

    #[test]
    fn a_base_is_none_only_until_it_shows_a_check() {
        assert_eq!(states("", "eepeg"), "none0 none0 pending0 pending0 green0");
    }

    #[test]
    fn both_counts_are_configurable() {
        assert_eq!(states("red_samples = 1\ngreen_samples = 2", "rgrgpg"), "red1 red0 red1 red0 red0 green0");
    }
}
