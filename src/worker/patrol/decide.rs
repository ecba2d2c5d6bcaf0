//! Deciding what to do about a worker whose pull request is open and whose agent is not running.
//!
//! This module does no I/O.

use crate::rig::Rig;
use crate::rig::checks::CheckOutcome;
use crate::rig::gate::Reason;
use crate::store::workers::WorkerStatus;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::work::Wait;

const RERUN_IS_STARTING: &str = "its checks are about to run again";

/// What is known about a worker's pull request when `decide` is called.
#[derive(Default)]
pub struct PullFacts<'a> {
    /// Why the gate is closed.
    pub reasons: &'a [Reason],
    /// The checks that fail on a red base.
    pub failing_on_base: &'a [String],
    /// Whether the pull request's CI failed while the base's did too.
    pub blamed_base: bool,
    /// Whether GitHub blocked the merge while the branch was up to date, and nobody has approved it since.
    pub was_blocked: bool,
    /// Whether there are comments or review findings to address.
    pub has_feedback: bool,
    /// Whether findings of the automatic review are among them.
    pub has_findings: bool,
    /// Whether a person has approved the change, or it has passed an automatic review.
    pub is_reviewed: bool,
    /// Whether another worker has brought its branch up to date. That worker's merge would leave this one behind again.
    pub another_is_next: bool,
    pub rerun: RerunState,
    /// Whether every check should have shown up by now.
    pub is_overdue: bool,
    /// A description of each workflow that has ended without starting a job.
    pub jobless_workflows: &'a [String],
}

/// What has been done about the failed or cancelled checks on the current commit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum RerunState {
    #[default]
    Untried,
    /// The agent was given the failure, and changed nothing.
    NoCauseFound,
    /// The checks are to run again, and GitHub still lists their old results.
    Starting,
    /// The checks have run again.
    Repeated,
    /// The agent was given the failure of the second run too, and again changed nothing.
    NoCauseFoundTwice,
}

impl PullFacts<'_> {
    /// The names of the failed checks that keep the gate closed.
    pub fn failed_checks(&self) -> Vec<&String> {
        let failed = self.reasons.iter().filter_map(|reason| match reason {
            Reason::Check { check, outcome: Some(CheckOutcome::Failed(_)), .. } => Some(&check.context),
            _ => None,
        });
        failed.collect()
    }

    fn find_check(&self, wanted: Option<CheckOutcome>) -> Option<&Reason> {
        self.reasons.iter().find(|it| matches!(it, Reason::Check { outcome, .. } if *outcome == wanted))
    }

    fn is_behind(&self) -> bool {
        self.reasons.iter().any(|it| matches!(it, Reason::Behind(_)))
    }
}

/// What the worker does next about its pull request.
#[derive(Debug, PartialEq)]
pub enum PullDecision {
    /// Apply this event to the worker.
    Apply(WorkerEvent),
    /// Merge the base into the branch, which may end in a conflict.
    Update,
    /// Wait, because every check that fails also fails on the base.
    BlameBase,
    /// Have the failed or cancelled checks run again.
    Rerun,
    /// Wait for a check that only a person can start, and leave the worker's slot to another issue.
    Park(String),
    Wait(Wait),
}

pub fn decide(status: WorkerStatus, facts: &PullFacts, rig: Rig) -> PullDecision {
    let settings = rig.settings;
    let find = |test: fn(&Reason) -> bool| facts.reasons.iter().find(|reason| test(reason));
    let is_behind = facts.is_behind();
    // The guard matters only for a merge.
    let guard = find(|it| matches!(it, Reason::Guard { .. })).filter(|_| settings.auto_merge);
    if let Some(reason) = find(stops_everything).or(guard) {
        return wait_for(reason);
    }
    if facts.reasons.contains(&Reason::Conflict) {
        return PullDecision::Update;
    }
    if !facts.failed_checks().is_empty() {
        return about_failed_checks(facts);
    }
    let unfinished = find(|it| matches!(it, Reason::Check { .. }));
    let wait_for_person = |why: &str| PullDecision::Wait(Wait::for_person(why));
    PullDecision::Apply(match (status, unfinished) {
        (WorkerStatus::WaitingCi, Some(check)) => return about_unfinished_checks(facts, check, rig),
        (_, Some(_)) => WorkerEvent::CiRestarted,
        (WorkerStatus::WaitingCi, None) => WorkerEvent::CiPassed,
        (WorkerStatus::WaitingReview, None) if facts.is_reviewed || facts.has_feedback => {
            WorkerEvent::Reviewed
        }
        (WorkerStatus::WaitingReview, None) if settings.auto_review => WorkerEvent::ReviewBegun,
        (WorkerStatus::WaitingReview, None) => {
            return wait_for_person(
                "auto_review is off: approve it or comment `/gt approve`, ask for changes, or merge it",
            );
        }
        (WorkerStatus::WaitingAddress, None) if !facts.has_feedback => WorkerEvent::NothingToAddress,
        (WorkerStatus::WaitingAddress, None) if settings.auto_address && facts.has_findings => {
            WorkerEvent::AddressBegun
        }
        (WorkerStatus::WaitingAddress, None) if settings.auto_address => WorkerEvent::AnswerBegun,
        (WorkerStatus::WaitingAddress, None) => {
            return wait_for_person(
                "auto_address is off: push the changes that its comments ask for, or comment `/gt approve`",
            );
        }
        _ if facts.has_feedback => WorkerEvent::Commented,
        _ if !facts.is_reviewed => WorkerEvent::ReviewLapsed,
        _ if !settings.auto_merge => {
            let rule = find(|it| matches!(it, Reason::GitHubObjects { .. })).map(|it| format!(". {it}"));
            return wait_for_person(&format!("auto_merge is off: merge it{}", rule.unwrap_or_default()));
        }
        // An update now would bring the base's failure with it.
        _ => match (find(|it| matches!(it, Reason::RedBase(_)) || needs_person(it)), facts.reasons.first()) {
            (Some(reason), _) => return wait_for(reason),
            _ if is_behind && facts.was_blocked => {
                return wait_for_person("GitHub blocks it: approve it, or update its branch");
            }
            _ if is_behind && facts.another_is_next => {
                return PullDecision::Wait(Wait::on("another pull request is next to be merged"));
            }
            _ if is_behind => return PullDecision::Update,
            (None, Some(reason)) => return wait_for(reason),
            (None, None) => WorkerEvent::GateOpen,
        },
    })
}

/// Decides whose fault a failed check is. The agent is asked first, and only once more after a second run.
fn about_failed_checks(facts: &PullFacts) -> PullDecision {
    let failed = facts.failed_checks();
    match facts.rerun {
        _ if failed.iter().all(|name| facts.failing_on_base.contains(name)) => PullDecision::BlameBase,
        _ if facts.blamed_base && facts.is_behind() => PullDecision::Update,
        RerunState::Untried | RerunState::Repeated => PullDecision::Apply(WorkerEvent::CiFailed),
        RerunState::NoCauseFound => PullDecision::Rerun,
        RerunState::Starting => PullDecision::Wait(Wait::on(RERUN_IS_STARTING)),
        RerunState::NoCauseFoundTwice => PullDecision::Apply(WorkerEvent::Failure(format!(
            "CI failed twice on the same code ({}), and its agent finds no cause in the change",
            Vec::from_iter(failed.into_iter().map(String::as_str)).join(", ")
        ))),
    }
}

/// Decides about checks that have neither passed nor failed, of which `first` is one. None of those is the code's fault.
fn about_unfinished_checks(facts: &PullFacts, first: &Reason, rig: Rig) -> PullDecision {
    if let Some(cancelled) = facts.find_check(Some(CheckOutcome::Cancelled)) {
        return match facts.rerun {
            RerunState::Untried | RerunState::NoCauseFound => PullDecision::Rerun,
            RerunState::Starting => PullDecision::Wait(Wait::on(RERUN_IS_STARTING)),
            RerunState::Repeated | RerunState::NoCauseFoundTwice => PullDecision::Park(cancelled.to_string()),
        };
    }
    if let Some(pending) = facts.find_check(Some(CheckOutcome::Pending)) {
        return wait_for(pending);
    }
    if let Some(awaiting) = facts.find_check(Some(CheckOutcome::AwaitsApproval)) {
        return PullDecision::Park(awaiting.to_string());
    }
    let Some(Reason::Check { check, .. }) = facts.find_check(None).filter(|_| facts.is_overdue) else {
        return wait_for(first);
    };
    match facts.jobless_workflows {
        [] => PullDecision::Park(format!(
            "the required check {check} has not started. A path filter may skip its workflow, or no workflow has such a \
             job for pull requests. Make it run, or stop requiring it; `gt rig guard {} --enable --check NAME` amends \
             gt's own rule",
            rig.name
        )),
        // The base may have mended the workflow since.
        _ if facts.is_behind() && facts.failing_on_base.is_empty() => PullDecision::Update,
        causes => PullDecision::Park(format!(
            "the required check {check} has not started: {}",
            causes.join(", and ")
        )),
    }
}

/// Whether `reason` overrides all others: the rest of what was read is unreliable, or a person has taken over the pull
/// request.
fn stops_everything(reason: &Reason) -> bool {
    use Reason::*;
    matches!(reason, Paused | Unread(..) | Renamed { .. } | NotOpen(_) | Draft | OtherBase { .. })
}

fn needs_person(reason: &Reason) -> bool {
    use Reason::*;
    match reason {
        Draft | OtherBase { .. } | Stacked | NotRebaseable | HiddenCheck | Method(_) | Renamed { .. } => true,
        GitHubObjects { .. } | ChangesRequested(_) | OddReview { .. } | Held(_) | FromRefinery => true,
        // These reasons go away by themselves, or the rig has its own alert for them.
        Paused | Busy | Unsettled(_) | Unread(..) | Guard { .. } | RedBase(_) | NotOpen(_) | Behind(_) => {
            false
        }
        Conflict | Computing | Check { .. } | QueueRefused(_) | Changed | Declined(_) | Unclear(_) => false,
    }
}

fn wait_for(reason: &Reason) -> PullDecision {
    PullDecision::Wait(Wait { why: reason.to_string(), needs_person: needs_person(reason) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::github::protection::RequiredCheck;

    fn check_with(outcome: Option<CheckOutcome>) -> Reason {
        Reason::Check { check: RequiredCheck::named("test"), is_required: true, outcome }
    }

    fn check(has_failed: bool) -> Reason {
        check_with(Some(if has_failed {
            CheckOutcome::Failed("failure".into())
        } else {
            CheckOutcome::Pending
        }))
    }

    fn decision(status: WorkerStatus, facts: PullFacts) -> PullDecision {
        decide(status, &facts, Rig { name: "shop", settings: &toml::from_str("repo = 'o/n'").unwrap() })
    }

    fn reviewed(reasons: &[Reason]) -> PullFacts<'_> {
        PullFacts { reasons, is_reviewed: true, ..PullFacts::default() }
    }

    #[test]
    fn a_branch_is_updated_only_when_it_is_next_and_nothing_else_would_keep_it_waiting() {
        let behind = [Reason::Behind(1)];
        assert_eq!(decision(WorkerStatus::WaitingMerge, reviewed(&behind)), PullDecision::Update);
        assert_eq!(
            decision(WorkerStatus::WaitingCi, reviewed(&behind)),
            PullDecision::Apply(WorkerEvent::CiPassed)
        );
        let in_line = PullFacts { another_is_next: true, ..reviewed(&behind) };
        assert!(matches!(decision(WorkerStatus::WaitingMerge, in_line), PullDecision::Wait(_)));
        let blocked = PullFacts { was_blocked: true, ..reviewed(&behind) };
        assert!(matches!(
            decision(WorkerStatus::WaitingMerge, blocked),
            PullDecision::Wait(Wait { needs_person: true, .. })
        ));
        for blocker in [
            Reason::RedBase("red".into()),
            Reason::ChangesRequested("ann".into()),
            Reason::Draft,
            Reason::Held("x".into()),
        ] {
            let reasons = [Reason::Behind(1), blocker];
            assert_eq!(decision(WorkerStatus::WaitingMerge, reviewed(&reasons)), wait_for(&reasons[1]));
        }
    }

    #[test]
    fn a_failure_that_the_base_shares_is_not_given_to_the_agent() {
        let reasons = [Reason::Behind(1), check(true)];
        let on_base = ["test".to_owned()];
        let after = |facts| decision(WorkerStatus::WaitingCi, facts);
        assert_eq!(after(reviewed(&reasons)), PullDecision::Apply(WorkerEvent::CiFailed));
        assert_eq!(
            after(PullFacts { failing_on_base: &on_base, ..reviewed(&reasons) }),
            PullDecision::BlameBase
        );
        assert_eq!(after(PullFacts { blamed_base: true, ..reviewed(&reasons) }), PullDecision::Update);
        assert_eq!(
            after(PullFacts { blamed_base: true, ..reviewed(&reasons[1..]) }),
            PullDecision::Apply(WorkerEvent::CiFailed)
        );
    }

    #[test]
    fn only_a_failure_goes_to_the_agent_and_each_check_runs_again_once() {
        use CheckOutcome::*;
        use RerunState::*;
        let failed = || Some(Failed("failure".into()));
        let cases = [
            (failed(), Untried, "Apply(CiFailed"),
            (failed(), NoCauseFound, "Rerun"),
            (failed(), Starting, "Wait"),
            (failed(), Repeated, "Apply(CiFailed"),
            (failed(), NoCauseFoundTwice, "Apply(Failure"),
            (Some(Cancelled), Untried, "Rerun"),
            (Some(Cancelled), Starting, "Wait"),
            (Some(Cancelled), Repeated, "Park"),
            (Some(AwaitsApproval), Untried, "Park"),
            (None, Untried, "Wait"),
        ];
        for (outcome, rerun, expected) in cases {
            let reasons = [check_with(outcome)];
            let found = decision(WorkerStatus::WaitingCi, PullFacts { rerun, ..reviewed(&reasons) });
            assert!(format!("{found:?}").starts_with(expected), "{reasons:?} {rerun:?}: {found:?}");
        }
    }

    #[test]
    fn a_missing_check_is_given_up_on_only_when_nothing_else_is_running() {
        let after = |reasons: &[Reason], jobless_workflows| {
            let facts = PullFacts { is_overdue: true, jobless_workflows, ..reviewed(reasons) };
            format!("{:?}", decision(WorkerStatus::WaitingCi, facts))
        };
        let broken = ["ci.yml is invalid".to_owned()];
        assert!(after(&[check_with(None), check(false)], &[]).starts_with("Wait"));
        assert!(after(&[Reason::Behind(1), check_with(None)], &[]).contains("A path filter"));
        assert!(after(&[check_with(None)], &broken).contains("has not started: ci.yml is invalid"));
        assert_eq!(after(&[Reason::Behind(1), check_with(None)], &broken), "Update");
    }

    #[test]
    fn an_open_gate_is_not_enough() {
        let after = |facts| decision(WorkerStatus::WaitingMerge, facts);
        assert_eq!(after(reviewed(&[])), PullDecision::Apply(WorkerEvent::GateOpen));
        assert_eq!(after(PullFacts::default()), PullDecision::Apply(WorkerEvent::ReviewLapsed));
        assert_eq!(
            after(PullFacts { has_feedback: true, ..reviewed(&[]) }),
            PullDecision::Apply(WorkerEvent::Commented)
        );
        assert_eq!(after(reviewed(&[check(false)])), PullDecision::Apply(WorkerEvent::CiRestarted));
    }
}
