//! Alerting the user to workers that are stuck or have failed. This module only reports, and never ends a worker.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::model::job::Job;
use crate::context::Context;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::moment::Moment;
use crate::rig::Rig;
use crate::rig::status::RigStatus;
use crate::store::WriteOutcome;
use crate::store::escalations::EscalationDraft;
use crate::store::workers::{LastAlert, Worker, WorkerStatus};
use crate::text;
use crate::town::config::StuckSettings;

/// What to do about a worker's alert.
#[derive(Debug, PartialEq)]
enum AlertAction {
    Nothing,
    Raise,
    /// The worker has changed status, so its alert is no longer true.
    Withdraw,
}

/// Raises, repeats or withdraws the alert of each worker.
pub fn report_stuck_and_failed(context: &Context) -> Result<()> {
    // A host's workers also exist in its town, which raises the alerts.
    if context.town.is_host() {
        return Ok(());
    }
    let now = clock::now();
    for Job { worker, work } in Job::all(context)? {
        // A fault of the set-up has one alert for the whole rig.
        if work.in_status.is_returned || work.in_status.trouble.is_some_and(|it| !it.fault.is_outage()) {
            continue;
        }
        let condition = format!("worker:{}#{}", worker.rig, worker.issue);
        // The last alert is closed in the same write, to make way for the next.
        let claim = |told| -> Result<WriteOutcome> {
            let outcome = context.store.replace_last_alert(&worker, told)?;
            if outcome == WriteOutcome::Applied {
                context.store.end_condition(
                    &condition,
                    if told.is_some() {
                        "replaced by a newer alert"
                    } else {
                        "the worker has changed status"
                    },
                )?;
            }
            Ok(outcome)
        };
        match alert_action(&worker, &context.config.settings.stuck, now) {
            AlertAction::Nothing => {}
            AlertAction::Withdraw => drop(context.store.atomically(|| claim(None))?),
            AlertAction::Raise => {
                // The patrol may be about to remove the worktree that the alert would name.
                let lock = Job::lock(&context.town, &worker.rig, worker.issue, Duration::ZERO)?;
                if lock.is_none() && worker.status == WorkerStatus::Failed {
                    continue;
                }
                drop(lock);
                let draft = EscalationDraft {
                    condition: Some(condition.clone()),
                    ..alert_about(context, &worker, now)?
                };
                notify::alert_once(context, &draft, || {
                    let outcome = claim(Some(LastAlert { about: worker.since, at: now }))?;
                    if outcome == WriteOutcome::Applied && worker.status != WorkerStatus::Failed {
                        let details = json!({ "rig": worker.rig, "issue": worker.issue, "status": worker.status, "pr": worker.pr });
                        context.store.record_with("worker.stuck", None, &draft.title, details)?;
                    }
                    Ok(outcome)
                })?;
            }
        }
    }
    Ok(())
}

fn alert_action(worker: &Worker, settings: &StuckSettings, now: Moment) -> AlertAction {
    let is_stuck = is_stuck(worker, settings, now);
    match worker.last_alert.filter(|told| told.about == worker.since) {
        Some(told) if is_stuck && now.since(told.at) >= settings.repeat.0 => AlertAction::Raise,
        Some(_) => AlertAction::Nothing,
        None if is_stuck || worker.status == WorkerStatus::Failed => AlertAction::Raise,
        None if worker.last_alert.is_some() => AlertAction::Withdraw,
        None => AlertAction::Nothing,
    }
}

/// Whether the worker has been in its status for longer than the `[stuck]` settings allow.
pub fn is_stuck(worker: &Worker, settings: &StuckSettings, now: Moment) -> bool {
    stuck_after(worker.status, settings).is_some_and(|limit| now.since(worker.since) > limit)
}

/// How long a worker may stay in `status` before it counts as stuck, or `None` if there is no limit.
fn stuck_after(status: WorkerStatus, settings: &StuckSettings) -> Option<Duration> {
    let period = match status {
        WorkerStatus::Claimed => settings.claimed,
        WorkerStatus::Verifying => settings.verifying,
        WorkerStatus::WaitingCi => settings.waiting_ci,
        WorkerStatus::FixingCi => settings.fixing_ci,
        WorkerStatus::ResolvingConflict => settings.resolving_conflict,
        WorkerStatus::WaitingReview => settings.waiting_review,
        WorkerStatus::InReview => settings.in_review,
        WorkerStatus::WaitingAddress => settings.waiting_address,
        WorkerStatus::InAddress => settings.in_address,
        WorkerStatus::Merging => settings.merging,
        WorkerStatus::Implementing => settings.implementing?,
        WorkerStatus::WaitingMerge => settings.waiting_merge?,
        WorkerStatus::Merged | WorkerStatus::Failed | WorkerStatus::Cancelled => return None,
    };
    Some(period.0)
}

fn usual_cause(status: WorkerStatus) -> &'static str {
    match status {
        WorkerStatus::Claimed => "its agent cannot be started",
        WorkerStatus::Verifying => "the verify command hangs",
        WorkerStatus::WaitingCi => {
            "a required check never runs: no runner is free, or a path filter skips it"
        }
        WorkerStatus::WaitingReview => "nobody has been asked for a review",
        WorkerStatus::WaitingAddress => "review comments are waiting for a person",
        WorkerStatus::Implementing | WorkerStatus::InReview | WorkerStatus::InAddress => {
            "its agent is waiting on a question or a usage limit"
        }
        WorkerStatus::FixingCi => "the failure is not in its own change",
        WorkerStatus::ResolvingConflict => "the conflict needs a person's decision",
        WorkerStatus::WaitingMerge | WorkerStatus::Merging => {
            "a rule for merging is not met; `gt merge RIG PR --dry-run` says why"
        }
        WorkerStatus::Merged | WorkerStatus::Failed | WorkerStatus::Cancelled => "a step ran out of attempts",
    }
}

fn alert_about(context: &Context, worker: &Worker, now: Moment) -> Result<EscalationDraft> {
    let name = format!("{}#{}", worker.rig, worker.issue);
    let rig = Rig::named(&context.config, &worker.rig);
    let title = match worker.status {
        WorkerStatus::Failed => format!("the worker on {name} has failed"),
        status => {
            format!(
                "the worker on {name} has been {status} for {}",
                text::duration_text(now.since(worker.since))
            )
        }
    };
    let pr = worker.pr.map_or("PR".into(), |number| number.to_string());
    let cause = usual_cause(worker.status).replace("RIG PR", &format!("{} {pr}", worker.rig));
    let job = Job::of(context, worker.clone())?;
    let known_cause = worker.reason.as_ref().or(job.work.in_status.wait.as_ref().map(|wait| &wait.why));
    let mut advice =
        known_cause.map_or_else(|| format!("The usual cause is that {cause}."), |why| format!("{why}."));
    if worker.status == WorkerStatus::Failed {
        let tree = job.file_paths(&context.town).tree;
        if tree.exists() {
            let why =
                job.work.in_status.kept_because.as_ref().map(|why| format!(": {why}")).unwrap_or_default();
            advice += &format!("\nIts work is kept in {}{why}.", tree.display());
        }
        advice += &format!(
            "\n`gt worker show {0} {1}` has the details, and `gt worker retry {0} {1}` starts it again.",
            worker.rig, worker.issue
        );
    }
    if let Some(freeze) =
        rig.map(|rig| RigStatus::of(context, rig)).transpose()?.and_then(|it| it.why_frozen())
    {
        advice += &format!("\nIts rig cannot claim issues or merge: {freeze}.");
    }
    Ok(EscalationDraft {
        link: job.link(context),
        ..Alert { condition: None, agent: Some(&job.address()), title, advice }.into_draft()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn action(status: WorkerStatus, told: Option<(u64, u64)>, now: Moment) -> AlertAction {
        let told = told.map(|(about, at)| LastAlert { about: Moment::at(about), at: Moment::at(at) });
        let worker = Worker {
            rig: "r".into(),
            issue: 1,
            status,
            since: Moment::at(100),
            pr: None,
            reason: None,
            last_alert: told,
        };
        alert_action(&worker, &StuckSettings::default(), now)
    }

    #[test]
    fn each_status_has_its_default_limit() {
        use WorkerStatus::*;
        let defaults: [(u64, &[WorkerStatus]); 3] = [
            (5, &[Claimed]),
            (60, &[WaitingCi, WaitingReview, WaitingAddress]),
            (30, &[Merging, ResolvingConflict, FixingCi, Verifying, InReview, InAddress]),
        ];
        for (minutes, status) in
            defaults.iter().flat_map(|(minutes, all)| all.iter().map(move |it| (minutes, *it)))
        {
            let actions = [100, 101].map(|start| action(status, None, Moment::at(start + minutes * 60)));
            assert_eq!(actions, [AlertAction::Nothing, AlertAction::Raise], "{status}");
        }
        for status in [Implementing, WaitingMerge, Merged, Cancelled] {
            assert_eq!(action(status, None, Moment::at(999_999)), AlertAction::Nothing, "{status}");
        }
    }

    #[test]
    fn a_stuck_worker_is_reported_again_after_a_day_and_a_failed_one_never() {
        let after = |status, seconds: u64| action(status, Some((100, 500)), Moment::at(500 + seconds));
        assert_eq!(
            [86_399, 86_400].map(|seconds| after(WorkerStatus::Claimed, seconds)),
            [AlertAction::Nothing, AlertAction::Raise]
        );
        assert_eq!(after(WorkerStatus::Failed, 999_999), AlertAction::Nothing);
    }

    #[test]
    fn a_new_status_resets_the_alert_and_sleep_does_not_count() {
        assert_eq!(action(WorkerStatus::Verifying, Some((1, 90)), Moment::at(110)), AlertAction::Withdraw);
        assert_eq!(action(WorkerStatus::Failed, Some((1, 90)), Moment::at(110)), AlertAction::Raise);
        assert_eq!(
            action(WorkerStatus::Claimed, None, Moment::at(110).stepped(8 * 3600)),
            AlertAction::Nothing
        );
    }
}
