//! Deciding what to do about a worker whose pull request is open and whose agent is not running.
//!
//! This module does no I/O.

use crate::rig::gate::Reason;
use crate::store::workers::WorkerStatus;
use crate::town::config::RigSettings;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::work::Wait;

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
    /// Whether a person has approved the change, or it has passed an automatic review.
    pub is_reviewed: bool,
    /// Whether another worker has brought its branch up to date. That worker's merge would leave this one behind again.
    pub another_is_next: bool,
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
    Wait(Wait),
}

pub fn decide(status: WorkerStatus, facts: &PullFacts, settings: &RigSettings) -> PullDecision {
    let find = |test: fn(&Reason) -> bool| facts.reasons.iter().find(|reason| test(reason));
    let is_behind = find(|it| matches!(it, Reason::Behind(_))).is_some();
    let failed = Vec::from_iter(facts.reasons.iter().filter_map(|reason| match reason {
        Reason::Check { check, has_failed: true, .. } => Some(&check.context),
        _ => None,
    }));
    if let Some(reason) = find(stops_everything) {
        return wait_for(reason);
    }
    if facts.reasons.contains(&Reason::Conflict) {
        return PullDecision::Update;
    }
    if !failed.is_empty() {
        return match failed.iter().all(|name| facts.failing_on_base.contains(name)) {
            true => PullDecision::BlameBase,
            false if facts.blamed_base && is_behind => PullDecision::Update,
            false => PullDecision::Apply(WorkerEvent::CiFailed),
        };
    }
    let unfinished = find(|it| matches!(it, Reason::Check { .. }));
    let wait_for_person = |why: &str| PullDecision::Wait(Wait { why: why.into(), needs_person: true });
    PullDecision::Apply(match (status, unfinished) {
        (WorkerStatus::WaitingCi, Some(check)) => return wait_for(check),
        (_, Some(_)) => WorkerEvent::CiRestarted,
        (WorkerStatus::WaitingCi, None) => WorkerEvent::CiPassed,
        (WorkerStatus::WaitingReview, None) if facts.is_reviewed || facts.has_feedback => {
            WorkerEvent::Reviewed
        }
        (WorkerStatus::WaitingReview, None) if settings.auto_review => WorkerEvent::ReviewBegun,
        (WorkerStatus::WaitingReview, None) => {
            return wait_for_person("auto_review is off: approve it, comment, or merge it");
        }
        (WorkerStatus::WaitingAddress, None) if !facts.has_feedback => WorkerEvent::NothingToAddress,
        (WorkerStatus::WaitingAddress, None) if settings.auto_address => WorkerEvent::AddressBegun,
        (WorkerStatus::WaitingAddress, None) => {
            return wait_for_person(
                "auto_address is off: push the changes that its comments ask for, or approve it",
            );
        }
        _ if facts.has_feedback => WorkerEvent::Commented,
        _ if !facts.is_reviewed => WorkerEvent::ReviewLapsed,
        _ if !settings.auto_merge => return wait_for_person("auto_merge is off: merge it"),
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

/// Whether `reason` overrides all others: the rest of what was read is unreliable, or a person has taken over the pull
/// request.
fn stops_everything(reason: &Reason) -> bool {
    use Reason::*;
    matches!(
        reason,
        Paused | Unread(..) | Renamed { .. } | Guard { .. } | NotOpen(_) | Draft | OtherBase { .. }
    )
}

fn needs_person(reason: &Reason) -> bool {
    use Reason::*;
    match reason {
        Draft | OtherBase { .. } | Stacked | MergeQueue | Method(_) | Renamed { .. } => true,
        GitHubObjects(_) | ChangesRequested(_) | OddReview { .. } | Held(_) => true,
        // These reasons go away by themselves, or the rig has its own alert for them.
        Paused | Busy | Unsettled(_) | Unread(..) | Guard { .. } | RedBase(_) | NotOpen(_) | Behind(_) => {
            false
        }
        Conflict | Computing | Check { .. } | Changed | Declined(_) | Unclear(_) => false,
    }
}

fn wait_for(reason: &Reason) -> PullDecision {
    PullDecision::Wait(Wait { why: reason.to_string(), needs_person: needs_person(reason) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::github::protection::RequiredCheck;

    fn check(has_failed: bool) -> Reason {
        Reason::Check {
            check: RequiredCheck::named("test"),
            is_required: true,
            state: String::new(),
            has_failed,
        }
    }

    fn decision(status: WorkerStatus, facts: PullFacts) -> PullDecision {
        decide(status, &facts, &toml::from_str("repo = 'o/n'").unwrap())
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
