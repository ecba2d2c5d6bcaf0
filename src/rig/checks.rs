//! Combines a commit's check runs and commit statuses into one list, without the runs that a later run has superseded.

use crate::github::actions::WorkflowRun;
use crate::github::checks::{CheckOutput, CheckRun, CommitStatus};
use crate::github::protection::RequiredCheck;
use crate::github::{self, GitHub};

/// One CI result on a commit, from either a check run or a commit status.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CiCheck {
    pub name: String,
    /// The id of the GitHub app that reported it. A commit status does not name its app, and has `None`.
    pub app: Option<i64>,
    pub outcome: CheckOutcome,
    /// Whether the job was skipped. That counts as a pass for a pull request, but does not show that an earlier failure
    /// is fixed.
    pub was_skipped: bool,
    /// The web page with the check's details.
    pub link: Option<String>,
    /// The check's own description of its result.
    pub report: String,
    /// The id of the check run, or `None` for a commit status.
    pub run: Option<i64>,
    /// The run of the Actions workflow that the check is a job of, if that was read.
    pub workflow: Option<WorkflowRun>,
}

/// The result of a check. The variants are ordered from best to worst, so `max` finds the worst.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum CheckOutcome {
    Passed,
    /// The check will not go on until a person approves it, as a deployment may need.
    AwaitsApproval,
    /// The check was stopped before it had a result, which says nothing about the code.
    Cancelled,
    #[default]
    Pending,
    /// The check failed. The text is GitHub's word for how, such as `failure` or `timed_out`.
    Failed(String),
}

/// A commit's checks, and the workflows that may still add to them.
pub struct ChecksAndWorkflows {
    pub checks: Vec<CiCheck>,
    /// The workflows that are still running and have no pending check to show it. That happens because a job that
    /// needs another job has no check until that one has ended.
    pub unfinished_workflows: Vec<String>,
    /// Whether the token may not read check runs, so that those of apps other than Actions are missing.
    pub is_partial: bool,
}

impl CiCheck {
    pub fn has_failed(&self) -> bool {
        matches!(self.outcome, CheckOutcome::Failed(_))
    }

    /// Whether the check has stopped without saying anything about the code.
    pub fn is_inconclusive(&self) -> bool {
        matches!(self.outcome, CheckOutcome::AwaitsApproval | CheckOutcome::Cancelled)
    }
}

/// Reads a commit's checks. It asks for the workflow runs only if a run has ended without passing, or may have been
/// superseded.
pub fn read(github: &GitHub, sha: &str) -> github::Result<Vec<CiCheck>> {
    let needs_workflow = |run: &CheckRun, runs: &[CheckRun]| match outcome_of(run) {
        CheckOutcome::Passed => false,
        CheckOutcome::Failed(_) | CheckOutcome::Cancelled => run.check_suite.is_some(),
        CheckOutcome::Pending | CheckOutcome::AwaitsApproval => {
            runs.iter().any(|other| other.app == run.app && other.check_suite != run.check_suite)
        }
    };
    read_commit(github, sha, |runs| runs.iter().any(|run| needs_workflow(run, runs))).map(|it| it.checks)
}

/// Reads a commit's checks, and also finds the workflows that may still add checks, or never will.
pub fn read_with_workflows(github: &GitHub, sha: &str) -> github::Result<ChecksAndWorkflows> {
    read_commit(github, sha, |runs| runs.iter().any(|run| run.check_suite.is_some()))
}

/// Lists the workflows on a commit that ended without starting a job. Such a workflow may be the commit's only one.
pub fn jobless_workflows(github: &GitHub, sha: &str) -> github::Result<Vec<WorkflowRun>> {
    let Runs { runs, .. } = Runs::read(github, sha)?;
    let mut workflows = workflow_runs(github, sha)?;
    let has_job =
        |it: &WorkflowRun| runs.iter().any(|run| run.check_suite.map(|suite| suite.id) == it.check_suite_id);
    workflows.retain(|it| it.is_completed() && !has_job(it));
    Ok(workflows)
}

/// A commit's check runs.
struct Runs {
    runs: Vec<CheckRun>,
    /// The workflow runs, if the check runs had to be made from their jobs.
    from_workflows: Option<Vec<WorkflowRun>>,
}

impl Runs {
    /// Reads the check runs. A fine-grained token may not, and is shown those of Actions by the Actions API.
    fn read(github: &GitHub, sha: &str) -> github::Result<Runs> {
        let refusal = match github.check_runs(sha) {
            Err(error) if error.is_refusal_with(403, "not accessible") => error,
            runs => return Ok(Runs { runs: runs?, from_workflows: None }),
        };
        let from_actions = || -> github::Result<Runs> {
            let workflows = github.workflow_runs(sha)?;
            let jobs = workflows.iter().map(|run| github.jobs_as_check_runs(run));
            Ok(Runs {
                runs: jobs.collect::<github::Result<Vec<_>>>()?.concat(),
                from_workflows: Some(workflows),
            })
        };
        from_actions().map_err(|error| if error.is_lack_of_access() { refusal } else { error })
    }
}

fn read_commit(
    github: &GitHub,
    sha: &str,
    needs_workflows: impl Fn(&[CheckRun]) -> bool,
) -> github::Result<ChecksAndWorkflows> {
    let Runs { runs, from_workflows } = Runs::read(github, sha)?;
    let is_partial = from_workflows.is_some();
    let workflows = match from_workflows {
        Some(workflows) => workflows,
        None if needs_workflows(&runs) => workflow_runs(github, sha)?,
        None => Vec::new(),
    };
    let has_open_check = |workflow: &WorkflowRun| {
        let mut own = runs.iter().filter(|run| run.check_suite.map(|it| it.id) == workflow.check_suite_id);
        own.any(|run| run.status != "completed")
    };
    let unfinished = workflows.iter().filter(|it| !it.is_completed() && !has_open_check(it));
    Ok(ChecksAndWorkflows {
        checks: combine(&runs, &workflows, github.commit_statuses(sha)?),
        unfinished_workflows: unfinished.map(WorkflowRun::display_name).collect(),
        is_partial,
    })
}

/// Reads a commit's workflow runs, or returns none if the token may not read them.
fn workflow_runs(github: &GitHub, sha: &str) -> github::Result<Vec<WorkflowRun>> {
    match github.workflow_runs(sha) {
        Err(error) if error.is_lack_of_access() => Ok(Vec::new()),
        found => found,
    }
}

fn combine(runs: &[CheckRun], workflows: &[WorkflowRun], statuses: Vec<CommitStatus>) -> Vec<CiCheck> {
    let from_runs = runs.iter().filter_map(|run| {
        let outcome = current_outcome(run, runs, workflows)?;
        let CheckOutput { title, summary, text } = &run.output;
        Some(CiCheck {
            name: run.name.clone(),
            app: run.app.map(|app| app.id),
            outcome,
            was_skipped: is_skipped(run),
            link: run.html_url.clone(),
            report: Vec::from_iter([title, summary, text].into_iter().flatten().map(String::as_str))
                .join("\n\n"),
            run: Some(run.id),
            workflow: workflow_of(run, workflows).cloned(),
        })
    });
    let from_statuses = statuses.into_iter().map(|status| {
        let outcome = match status.state.as_str() {
            "success" => CheckOutcome::Passed,
            "pending" => CheckOutcome::Pending,
            _ => CheckOutcome::Failed(status.state),
        };
        CiCheck {
            name: status.context,
            outcome,
            link: status.target_url,
            report: status.description.unwrap_or_default(),
            ..CiCheck::default()
        }
    });
    from_runs.chain(from_statuses).collect()
}

fn outcome_of(run: &CheckRun) -> CheckOutcome {
    match run.conclusion.as_deref().filter(|_| run.status == "completed") {
        None if run.status == "waiting" => CheckOutcome::AwaitsApproval,
        None => CheckOutcome::Pending,
        Some("action_required") => CheckOutcome::AwaitsApproval,
        Some("cancelled" | "stale") => CheckOutcome::Cancelled,
        Some("success" | "neutral" | "skipped") => CheckOutcome::Passed,
        Some(other) => CheckOutcome::Failed(other.into()),
    }
}

fn workflow_of<'a>(run: &CheckRun, workflows: &'a [WorkflowRun]) -> Option<&'a WorkflowRun> {
    workflows
        .iter()
        .find(|it| it.check_suite_id.is_some() && it.check_suite_id == run.check_suite.map(|it| it.id))
}

fn is_skipped(run: &CheckRun) -> bool {
    run.conclusion.as_deref() == Some("skipped")
}

/// Returns a run's outcome in view of later runs, or `None` if a later run has superseded it.
///
/// A matching name does not prove that. This workflow or another may have a second job of the same name, and that job's
/// success must not hide this one's failure.
fn current_outcome(run: &CheckRun, runs: &[CheckRun], workflows: &[WorkflowRun]) -> Option<CheckOutcome> {
    let workflow_of = |run: &CheckRun| workflow_of(run, workflows);
    let gave_no_verdict = outcome_of(run) == CheckOutcome::Cancelled;
    // A push and a pull request test different code, so a run for one does not clear a failure for the other.
    let repeats = |later: &WorkflowRun, earlier: &WorkflowRun| {
        let is_same_trigger = later.event == earlier.event && later.head_branch == earlier.head_branch;
        later.workflow_id == earlier.workflow_id
            && later.id > earlier.id
            && (is_same_trigger || gave_no_verdict)
    };
    let same_named_runs = || runs.iter().filter(|other| other.name == run.name && other.app == run.app);
    let times_run = |suite| same_named_runs().filter(|it| it.check_suite == suite && !is_skipped(it)).count();
    let supersedes = |other: &CheckRun| match (workflow_of(other), workflow_of(run)) {
        // GitHub lists only the latest re-run within a suite, so two runs in one suite are two different jobs.
        _ if other.check_suite == run.check_suite => false,
        _ if times_run(other.check_suite) < times_run(run.check_suite).max(1) => false,
        (Some(later), Some(earlier)) => repeats(later, earlier),
        (None, _) | (_, None) => gave_no_verdict && other.id > run.id,
    };
    if same_named_runs().any(supersedes) {
        return None;
    }
    // A later run of the workflow may still be on its way to this job.
    let is_being_repeated = workflow_of(run).is_some_and(|earlier| {
        workflows.iter().any(|later| repeats(later, earlier) && !later.is_completed())
    });
    Some(if is_being_repeated { CheckOutcome::Pending } else { outcome_of(run) })
}

/// Returns the worst outcome of the checks that count for `required`, or `None` if there are none. A check run and a
/// commit status with the same name must therefore both pass.
pub fn outcome_for<'a>(required: &RequiredCheck, checks: &'a [CiCheck]) -> Option<&'a CheckOutcome> {
    let may_be_from_required_app =
        |check: &&CiCheck| required.app_id.is_none() || check.app.is_none() || check.app == required.app_id;
    checks
        .iter()
        .filter(|check| check.name == required.context)
        .filter(may_be_from_required_app)
        .map(|check| &check.outcome)
        .max()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::github::checks::ObjectId;

    /// Combines runs of a job called `test`, and returns their outcomes. Each run is (suite, conclusion), and each
    /// workflow run is (suite, workflow, event, status).
    fn outcomes(runs: &[(i64, &str)], workflows: &[(i64, i64, &str, &str)]) -> String {
        let runs = runs.iter().zip(1..).map(|((suite, conclusion), id)| CheckRun {
            id,
            name: "test".into(),
            status: if conclusion.is_empty() { "queued" } else { "completed" }.into(),
            conclusion: Some(conclusion.to_string()),
            app: Some(ObjectId { id: 1 }),
            check_suite: Some(ObjectId { id: *suite }),
            html_url: None,
            output: CheckOutput::default(),
        });
        let workflows = workflows.iter().map(|(suite, workflow_id, event, status)| WorkflowRun {
            id: *suite,
            workflow_id: *workflow_id,
            check_suite_id: Some(*suite),
            event: event.to_string(),
            status: Some(status.to_string()),
            ..WorkflowRun::default()
        });
        let checks = combine(&Vec::from_iter(runs), &Vec::from_iter(workflows), Vec::new());
        let words = checks.iter().map(|check| match &check.outcome {
            CheckOutcome::Failed(word) => word.clone(),
            other => format!("{other:?}"),
        });
        Vec::from_iter(words).join(" ")
    }

    #[test]
    fn only_a_later_run_of_the_same_job_clears_a_failure() {
        let first = (1, 10, "push", "completed");
        let fixed = [(1, "failure"), (2, "success")];
        let after = |second| outcomes(&fixed, &[first, second]);
        assert_eq!(outcomes(&[(1, "failure"), (1, "success")], &[]), "failure Passed");
        assert_eq!(after((2, 10, "push", "completed")), "Passed");
        assert_eq!(after((2, 11, "push", "completed")), "failure Passed");
        assert_eq!(after((2, 10, "schedule", "completed")), "failure Passed");
        assert_eq!(outcomes(&fixed, &[]), "failure Passed");

        let again = [first, (2, 10, "push", "completed")];
        assert_eq!(outcomes(&[(1, "failure"), (2, "skipped")], &again), "failure Passed");
        assert_eq!(outcomes(&[(1, "success"), (2, "failure")], &again), "failure");
        assert_eq!(outcomes(&[(2, "success"), (1, "cancelled")], &again), "Passed");
        assert_eq!(outcomes(&[(1, "failure")], &again), "failure");
        let twins = [(1, "success"), (1, "failure"), (2, "success"), (2, "skipped")];
        assert_eq!(outcomes(&twins, &again), "Passed failure Passed Passed");
        assert_eq!(outcomes(&[(1, "failure")], &[first, (2, 10, "push", "queued")]), "Pending");
        assert_eq!(outcomes(&[(1, "cancelled"), (2, "")], &[]), "Pending");
    }

    #[test]
    fn a_conclusion_that_is_not_known_never_passes() {
        assert_eq!(
            outcomes(&[(1, "neutral"), (2, "novel"), (3, "timed_out")], &[]),
            "Passed novel timed_out"
        );
    }
}
