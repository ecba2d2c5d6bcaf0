//! The state machine of a worker: which event leads from which status to which. This module does no I/O.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::store::workers::WorkerStatus;
use crate::store::workers::WorkerStatus::*;
use crate::text;

/// The most updates from the base. The limit is generous: an update costs no model call, and a busy base is not the
/// worker's fault.
const UPDATES_ALLOWED: u32 = 30;
/// The most merges that GitHub may decline. The limit is generous: a retry costs no model call, and a bad hour at
/// GitHub is not the worker's fault.
const DECLINES_ALLOWED: u32 = 10;

const WAITING: &[WorkerStatus] = &[WaitingCi, WaitingReview, WaitingAddress, WaitingMerge];
const MAY_CONFLICT: &[WorkerStatus] = &[Verifying, WaitingCi, WaitingReview, WaitingAddress, WaitingMerge];

/// Something that changes a worker's status.
#[derive(Clone, Debug, PartialEq)]
pub enum WorkerEvent {
    /// The issue is written to its file, and the worktree is ready.
    Prepared,
    /// The agent has finished a step that changes the code.
    Finished,
    /// The work was not pushed, and goes back to the agent.
    VerificationFailed {
        /// Whether the worker already has a pull request.
        has_pull: bool,
    },
    /// The verified commit is pushed, and has a pull request.
    Published,
    /// Like `Published`, when the code was changed in answer to people's comments.
    Revised,
    CiPassed,
    CiFailed,
    /// The merge queue has tested the pull request, and taken it out.
    Dequeued,
    /// The pull request has a new commit, or a check is running again.
    CiRestarted,
    /// Somebody else has pushed to the branch.
    PushedTo,
    /// A merge into the worker's branch stopped at a conflict.
    Conflicted,
    /// The base has been merged into the branch, and the result pushed.
    Updated,
    ReviewBegun,
    Reviewed,
    /// The change has no review that is still valid.
    ReviewLapsed,
    /// The pull request has new comments to address.
    Commented,
    /// The agent is to address the findings of the automatic review, and any comments.
    AddressBegun,
    /// The agent is to read people's comments, which may ask for no change.
    AnswerBegun,
    NothingToAddress,
    /// The pull request passes all the rules for a merge.
    GateOpen,
    /// The merge was called off, and will be tried again.
    GateClosed,
    /// The gate was open, but GitHub did not merge, for this reason.
    Declined(String),
    /// The pull request is merged, by the worker or by a person.
    Landed,
    /// The worker cannot go on, for this reason.
    Failure(String),
    /// No worktree can be made, for this reason. The worker has done nothing yet, and gives its issue back.
    Returned(String),
    /// The work is no longer wanted, for this reason.
    Withdrawn(String),
    /// A failed or cancelled worker is started again.
    Retried,
    /// The issue of a merged worker was reopened.
    Reopened,
}

/// A part of a worker's path that can repeat. Each has its own count of attempts, and a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RetryLoop {
    Verification,
    Ci,
    Conflict,
    Review,
    Address,
    Update,
    Merge,
}

/// How many times each loop has been entered.
pub type Attempts = BTreeMap<RetryLoop, u32>;

/// The result of applying an event to a status.
#[derive(Debug, PartialEq)]
pub struct Transition {
    pub status: WorkerStatus,
    pub attempts: Attempts,
    /// Why the status changed. The reason goes into the event log, and also stays on the worker if the status is
    /// `failed` or `cancelled`.
    pub reason: String,
}

/// The transition that `event` causes, or `None` if the event cannot happen in the status `from`. `limit` is the rig's
/// `max_attempts`.
pub fn next(from: WorkerStatus, event: &WorkerEvent, attempts: &Attempts, limit: u32) -> Option<Transition> {
    let among = |statuses: &[WorkerStatus]| statuses.contains(&from);
    let (is_possible, status, entered, reason): (_, _, _, &str) = match event {
        WorkerEvent::Prepared => (from == Claimed, Implementing, None, "its worktree is ready"),
        WorkerEvent::Finished => (
            among(&[Implementing, FixingCi, ResolvingConflict, InAddress]),
            Verifying,
            None,
            "its agent is done",
        ),
        WorkerEvent::VerificationFailed { has_pull } => {
            let fixing = if *has_pull { FixingCi } else { Implementing };
            (from == Verifying, fixing, Some(RetryLoop::Verification), "verification failed")
        }
        WorkerEvent::Published => (from == Verifying, WaitingCi, None, "it is verified and pushed"),
        WorkerEvent::Revised => {
            (from == Verifying, WaitingCi, Some(RetryLoop::Address), "it was changed as the comments asked")
        }
        WorkerEvent::Dequeued => {
            (from == Merging, FixingCi, Some(RetryLoop::Ci), "the merge queue took it out")
        }
        WorkerEvent::CiPassed => (from == WaitingCi, WaitingReview, None, "the checks have passed"),
        WorkerEvent::CiFailed => (among(WAITING), FixingCi, Some(RetryLoop::Ci), "CI failed"),
        WorkerEvent::CiRestarted => {
            (among(WAITING), WaitingCi, None, "there is a new commit, or a check runs again")
        }
        WorkerEvent::PushedTo => (among(WAITING), Verifying, None, "somebody else has pushed to its branch"),
        WorkerEvent::Conflicted => {
            (among(MAY_CONFLICT), ResolvingConflict, Some(RetryLoop::Conflict), "the branch had a conflict")
        }
        WorkerEvent::Updated => {
            (among(WAITING), WaitingCi, Some(RetryLoop::Update), "the branch fell behind its base")
        }
        WorkerEvent::ReviewBegun => {
            (from == WaitingReview, InReview, Some(RetryLoop::Review), "a review was needed")
        }
        WorkerEvent::Reviewed => {
            (among(&[WaitingReview, InReview]), WaitingAddress, None, "it has been reviewed")
        }
        WorkerEvent::ReviewLapsed => {
            (from == WaitingMerge, WaitingReview, None, "its review is no longer valid")
        }
        WorkerEvent::Commented => (from == WaitingMerge, WaitingAddress, None, "there are new comments"),
        WorkerEvent::AddressBegun => {
            (from == WaitingAddress, InAddress, Some(RetryLoop::Address), "changes were asked for")
        }
        WorkerEvent::AnswerBegun => (from == WaitingAddress, InAddress, None, "there are comments to answer"),
        WorkerEvent::NothingToAddress => {
            (from == WaitingAddress, WaitingMerge, None, "there is nothing to address")
        }
        WorkerEvent::GateOpen => (from == WaitingMerge, Merging, None, "it is ready to merge"),
        WorkerEvent::GateClosed => {
            (from == Merging, WaitingMerge, None, "the final check before the merge did not pass")
        }
        WorkerEvent::Declined(why) => (from == Merging, WaitingMerge, Some(RetryLoop::Merge), why),
        WorkerEvent::Landed => (from != Merged, Merged, None, "its pull request is merged"),
        WorkerEvent::Failure(why) => (!from.is_final(), Failed, None, why),
        WorkerEvent::Returned(why) => (from == Claimed, Failed, None, why),
        WorkerEvent::Withdrawn(why) => (!from.is_final() || from == Failed, Cancelled, None, why),
        WorkerEvent::Retried => (among(&[Failed, Cancelled]), Claimed, None, "it starts again"),
        WorkerEvent::Reopened => (from == Merged, Claimed, None, "its issue was reopened"),
    };
    let mut after = Transition { status, attempts: attempts.clone(), reason: reason.into() };
    after.attempts.retain(|counted, _| !resets_count(event, *counted));
    if let Some(entered) = entered {
        let count = after.attempts.entry(entered).or_default();
        *count += 1;
        if *count > limit_of(entered, limit) {
            after.reason =
                format!("{reason} ({}, with no attempt left)", text::count(*count as usize, "time"));
            after.status = Failed;
        }
    }
    is_possible.then_some(after)
}

/// Whether `event` sets the count of the loop `counted` back to zero.
fn resets_count(event: &WorkerEvent, counted: RetryLoop) -> bool {
    matches!(event, WorkerEvent::Retried | WorkerEvent::Reopened)
        || (matches!(event, WorkerEvent::Published | WorkerEvent::Revised) && counted == RetryLoop::Verification)
        // Each push needs a review, and a person's pushes are not the agent's attempts.
        || (*event == WorkerEvent::PushedTo && counted == RetryLoop::Review)
}

fn limit_of(entered: RetryLoop, limit: u32) -> u32 {
    match entered {
        RetryLoop::Verification | RetryLoop::Ci | RetryLoop::Conflict | RetryLoop::Address => limit,
        // One first review, and one more after each change that the other loops allow.
        RetryLoop::Review => limit.saturating_mul(3).saturating_add(1),
        RetryLoop::Update => UPDATES_ALLOWED,
        RetryLoop::Merge => DECLINES_ALLOWED,
    }
}

#[cfg(test)]
mod tests {
    use super::WorkerEvent::*;
    use super::*;

    const STATUSES: [WorkerStatus; 15] = [
        Claimed,
        Implementing,
        Verifying,
        WaitingCi,
        FixingCi,
        ResolvingConflict,
        WaitingReview,
        InReview,
        WaitingAddress,
        InAddress,
        WaitingMerge,
        Merging,
        Merged,
        Failed,
        Cancelled,
    ];

    fn events() -> Vec<WorkerEvent> {
        let why = String::new;
        vec![
            Prepared,
            Finished,
            VerificationFailed { has_pull: false },
            VerificationFailed { has_pull: true },
            Published,
            Revised,
            Dequeued,
            AnswerBegun,
            Returned(why()),
            CiPassed,
            CiFailed,
            CiRestarted,
            PushedTo,
            Conflicted,
            Updated,
            ReviewBegun,
            Reviewed,
            ReviewLapsed,
            Commented,
            AddressBegun,
            NothingToAddress,
            GateOpen,
            GateClosed,
            Declined(why()),
            Landed,
            Failure(why()),
            Withdrawn(why()),
            Retried,
            Reopened,
        ]
    }

    fn after_events(events: &[WorkerEvent]) -> Transition {
        let start = Transition { status: Claimed, attempts: Attempts::new(), reason: String::new() };
        events.iter().fold(start, |now, event| next(now.status, event, &now.attempts, 2).unwrap())
    }

    /// The statuses that can be reached from `from` in one or more steps, by the events that `is_taken` accepts.
    fn reachable(
        from: WorkerStatus,
        is_taken: impl Fn(&WorkerEvent, &Transition) -> bool,
    ) -> Vec<WorkerStatus> {
        let mut found = Vec::new();
        let mut pending = vec![from];
        while let Some(status) = pending.pop() {
            for event in events() {
                let step = next(status, &event, &Attempts::new(), 2).filter(|step| is_taken(&event, step));
                if let Some(step) = step.filter(|step| !found.contains(&step.status)) {
                    found.push(step.status);
                    pending.push(step.status);
                }
            }
        }
        found
    }

    fn is_not_a_restart(event: &WorkerEvent) -> bool {
        !matches!(event, Retried | Reopened)
    }

    #[test]
    fn every_status_is_reached_and_only_a_retry_or_a_merge_by_hand_follows_an_end() {
        assert_eq!(reachable(Claimed, |_, _| true).len(), STATUSES.len());
        assert_eq!(reachable(Merged, |event, _| is_not_a_restart(event)), []);
        assert_eq!(reachable(Cancelled, |event, _| is_not_a_restart(event)), [Merged]);
        assert!(reachable(Failed, |event, _| is_not_a_restart(event)).iter().all(|status| status.is_final()));
    }

    #[test]
    fn a_change_is_merged_only_by_way_of_verification_ci_and_review() {
        for changing in [Implementing, FixingCi, ResolvingConflict, InAddress] {
            for needed in [&[Published, Revised][..], &[CiPassed], &[Reviewed], &[GateOpen]] {
                assert!(
                    !reachable(changing, |event, _| !needed.contains(event)).contains(&Merging),
                    "{changing} {needed:?}"
                );
            }
        }
    }

    #[test]
    fn no_agent_is_run_twice_in_one_status_without_an_attempt_or_a_new_comment() {
        for status in [Implementing, FixingCi, ResolvingConflict, InReview, InAddress] {
            let is_free = |event: &WorkerEvent, step: &Transition| {
                is_not_a_restart(event) && *event != AnswerBegun && step.attempts.is_empty()
            };
            assert!(!reachable(status, is_free).contains(&status), "{status}");
        }
    }

    #[test]
    fn comments_cost_an_attempt_only_if_the_code_is_changed_for_them() {
        let round = |end| vec![CiPassed, Reviewed, AnswerBegun, Finished, end];
        let start = vec![Prepared, Finished, Published];
        let two_changes = [start, round(Revised), round(Revised)].concat();
        let chatter = vec![round(Published); 9].concat();
        assert_eq!(after_events(&[&two_changes[..], &chatter].concat()).status, WaitingCi);
        assert_eq!(after_events(&[two_changes, round(Revised)].concat()).status, Failed);
    }

    #[test]
    fn a_loop_fails_past_its_limit_and_a_retry_starts_the_count_again() {
        let round = [Finished, Published, CiFailed];
        let twice = [&[Prepared][..], &round, &round].concat();
        assert_eq!(after_events(&twice).status, FixingCi);
        let thrice = [&twice[..], &round].concat();
        assert_eq!(after_events(&thrice).reason, "CI failed (3 times, with no attempt left)");
        assert_eq!(after_events(&[&thrice[..], &[Retried], &twice].concat()).status, FixingCi);
    }
}
