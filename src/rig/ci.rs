//! The patrol's samples of the checks on a rig's base branch, and the alerts about them. `health` judges the samples.

use anyhow::Result;
use serde_json::json;

use super::fault::ALERT_ON_OUTAGE_AFTER;
use super::guard::Guard;
use super::health::{CiHealth, CiStatus, Sample};
use super::{Rig, checks};
use crate::context::Context;
use crate::github::{self, GitHub};
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::store::escalations::EscalationDraft;

/// What to do about a token that cannot see the checks.
pub const HIDDEN_CHECKS_REMEDY: &str = "A fine-grained personal token cannot read check runs. With read access to \
    actions and commit statuses it sees those two kinds. For other apps' checks, use a classic token with the repo \
    scope, or a GitHub App.";

/// Takes one sample, stores the new health, and updates the alerts. If the sample cannot be read, the error is stored
/// and the status stays as it was.
pub fn sample(context: &Context, rig: Rig, github: &GitHub, base: &str) -> Result<()> {
    let guard = Guard::stored(context, rig)?;
    let last = CiHealth::stored(context, rig, base)?;
    let read = || -> github::Result<_> {
        let branch = github.branch(base)?;
        let required = rig.required_checks(guard.required_checks.clone(), &branch);
        let sha = branch.commit.sha;
        let merged_head =
            last.misses_failed_checks().then(|| github.head_merged_as(&sha).ok()).flatten().flatten();
        let on_merged_pull =
            merged_head.and_then(|head| checks::read(github, &head).ok()).unwrap_or_default();
        Ok(Sample { checks: checks::read(github, &sha)?, sha, required, on_merged_pull })
    };
    // After a failed sample every request is made again, so that a mended token counts at once.
    let sample = if last.error.is_none() { github.polling(read) } else { read() };
    let store = &context.store;
    let health = store.atomically(|| {
        let before = CiHealth::stored(context, rig, base)?;
        let from = before.status;
        let health = match &sample {
            Ok(sample) => before.with_sample(sample, rig.settings).sampled_now(&sample.sha),
            Err(error) => before.with_error(error.to_string()),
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
        Err(_) if !guard.lets_workers_advance(rig) => Ok(()),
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
         `gt merge {name} PR --waive-red-base` at a terminal. If a check says nothing about the code, add \
         it to ignore_checks under [rigs.{name}].",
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
        HIDDEN_CHECKS_REMEDY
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
