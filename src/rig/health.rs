//! The CI health of a rig's base branch: how the samples of its checks decide whether it is green or red.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Rig;
use super::checks::{CheckOutcome, CiCheck};
use crate::context::Context;
use crate::github::protection::RequiredCheck;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::{Document, Unreadable};
use crate::text;
use crate::town::config::RigSettings;

/// The most failing checks whose names are stored.
const MAX_FAILURES_NAMED: usize = 10;
const LONGEST_NAME: usize = 100;
/// After this many samples of later commits without a check that had failed, that check is taken not to run on the base.
const ABSENT_FOR_GOOD: u32 = 20;
/// The same, for a check that has since passed on the pull request that made the base's newest commit.
const ABSENT_AFTER_PASSING: u32 = 2;

/// One look at the base's newest commit.
#[derive(Default)]
pub struct Sample {
    pub sha: String,
    pub checks: Vec<CiCheck>,
    pub required: Vec<RequiredCheck>,
    /// The checks on the pull request that was merged as this commit. They are read only while the base is red.
    pub on_merged_pull: Vec<CiCheck>,
}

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
    pub(super) unreadable_since: Option<Moment>,
    /// The required checks that have failed, and have not been seen to pass since.
    #[serde(rename = "unmended")]
    unfixed_checks: BTreeSet<String>,
    /// The commit on which the `failing` checks failed.
    pub failed_sha: Option<String>,
    /// The commit of the last green sample.
    pub green_sha: Option<String>,
    /// Those of the `failing` checks that a new commit does not start, such as a nightly job or Dependabot's.
    occasional_checks: BTreeSet<String>,
    /// The number of samples in a row that were of a later commit, and had none of the `failing` checks.
    absent_streak: u32,
    /// The repository that was sampled; see `Rig::repo_key`.
    repo_key: String,
    /// The branch that was sampled.
    pub(super) base: String,
}

impl Document for CiHealth {
    const KIND: &'static str = "ci_health";
}

impl Sample {
    fn requires(&self, name: &String) -> bool {
        self.required.iter().any(|it| it.context == *name)
    }

    /// Whether the config ignores the check. A required check is never ignored.
    fn ignores(&self, name: &String, settings: &RigSettings) -> bool {
        settings.ignore_checks.contains(name) && !self.requires(name)
    }
}

/// Whether the check `name` is among `checks`, has run and has passed.
pub fn has_passed(name: &String, checks: &[CiCheck]) -> bool {
    checks.iter().any(|it| it.name == *name && it.outcome == CheckOutcome::Passed && !it.was_skipped)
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

    /// Notes that the commit `sha` has just been sampled.
    pub fn sampled_now(self, sha: &str) -> CiHealth {
        CiHealth {
            sha: Some(sha.into()),
            sampled_at: Some(Utc::now()),
            error: None,
            unreadable_since: None,
            ..self
        }
    }

    /// Notes that a sample could not be taken.
    pub fn with_error(self, error: String) -> CiHealth {
        CiHealth {
            error: Some(error),
            unreadable_since: self.unreadable_since.or(Some(clock::now())),
            ..self
        }
    }

    /// Returns the health after one more sample. This does no I/O.
    pub fn with_sample(mut self, sample: &Sample, settings: &RigSettings) -> CiHealth {
        // A check that had failed is not mended by being cancelled.
        let is_undecided =
            |check: &CiCheck| check.outcome == CheckOutcome::Cancelled && self.failing.contains(&check.name);
        let counts = |check: &&CiCheck| {
            (!check.is_inconclusive() || is_undecided(check)) && !sample.ignores(&check.name, settings)
        };
        let checks = Vec::from_iter(sample.checks.iter().filter(counts));
        let failed = || checks.iter().filter(|check| check.has_failed());
        let is_absent = self.failed_sha.as_ref() != Some(&sample.sha)
            && !checks
                .iter()
                .any(|it| self.failing.contains(&it.name) || it.outcome == CheckOutcome::Pending);
        self.absent_streak =
            if is_absent && self.blocks_merges() { self.absent_streak.saturating_add(1) } else { 0 };
        let is_cause_gone = self.failing.iter().all(|name| self.is_gone(name, sample, settings));
        let mut unfixed = std::mem::take(&mut self.unfixed_checks);
        unfixed.retain(|name| {
            sample.requires(name)
                && !has_passed(name, &sample.checks)
                && !self.is_gone(name, sample, settings)
        });
        unfixed.extend(failed().map(|check| check.name.clone()).filter(|name| sample.requires(name)));
        self.unfixed_checks = unfixed;
        let worst = checks.iter().map(|check| &check.outcome).max();
        self.status = match (self.status, worst) {
            (CiStatus::Unknown | CiStatus::None, None) => CiStatus::None,
            (CiStatus::Unknown | CiStatus::None, Some(_)) => CiStatus::Pending,
            (status @ (CiStatus::Pending | CiStatus::Green | CiStatus::Red), _) => status,
        };
        // Where CI runs only on pull requests, no passing check will ever clear a red base.
        match worst.or((self.blocks_merges() && is_cause_gone).then_some(&CheckOutcome::Passed)) {
            // The streaks stay as they are, because every new commit starts with no checks.
            None | Some(CheckOutcome::Pending | CheckOutcome::AwaitsApproval | CheckOutcome::Cancelled) => {
                return self;
            }
            // A quick check has passed, but the required check that failed earlier has not started or was skipped.
            Some(CheckOutcome::Passed) if !self.unfixed_checks.is_empty() => return self,
            Some(CheckOutcome::Passed) => {
                self.red_streak = 0;
                self.green_sha = Some(sample.sha.clone());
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
            failed().take(MAX_FAILURES_NAMED).map(|check| text::shorten(&check.name, LONGEST_NAME)).collect();
        self.link = failed().find_map(|check| check.link.clone());
        self.failed_sha = failed().next().map(|_| sample.sha.clone());
        let is_occasional =
            |check: &&&CiCheck| check.workflow.as_ref().is_some_and(|it| !it.is_for_each_commit());
        self.occasional_checks = failed().filter(is_occasional).map(|check| check.name.clone()).collect();
        self
    }

    /// Whether the earlier failure of the check `name` no longer says anything about the base, although the check has
    /// not passed there.
    fn is_gone(&self, name: &String, sample: &Sample, settings: &RigSettings) -> bool {
        let awaits_approval = |it: &CiCheck| it.name == *name && it.outcome == CheckOutcome::AwaitsApproval;
        let is_optional = !sample.requires(name);
        sample.ignores(name, settings)
            || (self.occasional_checks.contains(name) && self.failed_sha.as_ref() != Some(&sample.sha))
            || (self.absent_streak >= ABSENT_AFTER_PASSING && has_passed(name, &sample.on_merged_pull))
            || (is_optional
                && (self.absent_streak >= ABSENT_FOR_GOOD || sample.checks.iter().any(awaits_approval)))
    }

    /// Whether the base is red, and the checks that failed have not shown up on its later commits.
    pub fn misses_failed_checks(&self) -> bool {
        self.blocks_merges() && self.absent_streak > 0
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::github::actions::WorkflowRun;

    /// Applies `samples`, in which each letter is one sample: red, green, pending or empty. Returns the status and the
    /// red streak after each.
    fn states(settings: &str, samples: &str) -> String {
        let settings = toml::from_str(&format!("repo = 'o/n'\n{settings}")).unwrap();
        let check = |outcome| named("ci", outcome);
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
            health = health.clone().with_sample(&Sample { checks, ..Sample::default() }, &settings);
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

    /// Makes the base red through the check `name`, which `event` started. Returns how many samples like `later` it
    /// then takes to clear it, or `None` if 30 do not.
    fn samples_to_clear(name: &str, event: &str, later: Sample, settings: &str) -> Option<usize> {
        let settings_of =
            |more: &str| toml::from_str(&format!("repo = 'o/n'\nred_samples = 1\n{more}")).unwrap();
        let required = vec![RequiredCheck::named("test")];
        let workflow = Some(WorkflowRun { event: event.into(), ..WorkflowRun::default() });
        let checks = vec![CiCheck { workflow, ..named(name, CheckOutcome::Failed("failure".into())) }];
        let first = Sample { sha: "bad".into(), checks, required: required.clone(), ..Sample::default() };
        let mut health = CiHealth::default().with_sample(&first, &settings_of(""));
        assert_eq!(health.status, CiStatus::Red);
        let later = Sample { required, ..later };
        (1..=30).find(|_| {
            health = health.clone().with_sample(&later, &settings_of(settings));
            !health.blocks_merges()
        })
    }

    fn named(name: &str, outcome: CheckOutcome) -> CiCheck {
        CiCheck { name: name.into(), outcome, ..CiCheck::default() }
    }

    #[test]
    fn a_red_base_clears_once_its_cause_is_gone_or_ignored() {
        use CheckOutcome::*;
        let on = |sha: &str, checks: &[CiCheck]| Sample {
            sha: sha.into(),
            checks: checks.into(),
            ..Sample::default()
        };
        let failed = |name| [named(name, Failed("failure".into()))];
        let ignored = "ignore_checks = ['bot', 'test']";
        let merged = Sample { on_merged_pull: vec![named("test", Passed)], ..on("new", &[]) };
        let cases = [
            ("bot", "dynamic", on("bad", &failed("bot")), ignored, Some(1)),
            ("test", "push", on("bad", &failed("test")), ignored, None),
            ("bot", "dynamic", on("new", &[]), "", Some(1)),
            ("bot", "dynamic", on("bad", &[]), "", None),
            ("test", "schedule", on("new", &[]), "", Some(1)),
            ("test", "schedule", on("new", &[named("test", Pending)]), "", None),
            ("lint", "push", on("new", &[]), "", Some(20)),
            ("test", "push", on("new", &[]), "", None),
            ("test", "push", merged, "", Some(2)),
            ("test", "push", on("new", &[named("test", Cancelled), named("lint", Passed)]), "", None),
            (
                "test",
                "push",
                on("new", &[named("test", Passed), named("deploy", AwaitsApproval)]),
                "",
                Some(1),
            ),
            ("lint", "push", on("new", &[named("test", Passed), named("lint", Cancelled)]), "", None),
            ("deploy", "push", on("new", &[named("deploy", AwaitsApproval)]), "", Some(1)),
        ];
        for (index, (name, event, later, settings, expected)) in cases.into_iter().enumerate() {
            assert_eq!(samples_to_clear(name, event, later, settings), expected, "case {index}");
        }
    }

    #[test]
    fn both_counts_are_configurable() {
        assert_eq!(states("red_samples = 1\ngreen_samples = 2", "rgrgpg"), "red1 red0 red1 red0 red0 green0");
    }
}
