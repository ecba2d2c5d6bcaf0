//! The gate's rules: from the facts to every reason for a "no". Pure.

use std::collections::BTreeMap;

use serde::{Serialize, Serializer};

use super::facts::{Details, Facts};
use crate::github::Error;
use crate::github::protection::RequiredCheck;
use crate::github::pulls::{Pull, Review};
use crate::rig::checks::{self, CheckOutcome, CiCheck};
use crate::rig::guard::Guard;
use crate::text;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Reason {
    #[error("the town is paused; `gt resume` ends that")]
    Paused,
    #[error("another merge into this repository is under way; try again")]
    Busy,
    #[error("it is not yet known whether the merge of pull request {0} went through; try again in a minute")]
    Unsettled(u32),
    #[error("{0} cannot be read: {1}")]
    Unread(String, Error),
    #[error("the branch {from} is now called {to}; put that in town.toml")]
    Renamed { from: String, to: String },
    #[error("the guard does not hold: {why}. {remedy}")]
    Guard { why: String, remedy: String },
    #[error("the base has a merge queue, which gt does not use; add the pull request to the queue on GitHub")]
    MergeQueue,
    #[error("the base branch {0}")]
    RedBase(String),
    #[error("the repository and its rules do not allow {0}")]
    Method(String),
    #[error("the pull request is {0}")]
    NotOpen(String),
    #[error("the pull request is a draft")]
    Draft,
    #[error("the pull request is aimed at {aim}, and the rig's base is {base}")]
    OtherBase { aim: String, base: String },
    #[error("the pull request is part of a stack, which gt does not merge")]
    Stacked,
    #[error("the pull request is not up to date: it is {} behind the base", text::count(*.0 as usize, "commit"))]
    Behind(u64),
    #[error("the pull request is not mergeable: it has a conflict with the base")]
    Conflict,
    #[error("GitHub has yet to work out whether the pull request is mergeable")]
    Computing,
    #[error("GitHub calls the pull request {0:?}, so one of its rules, such as a review, is not met")]
    GitHubObjects(String),
    #[error("the {}check {check} {state}", if *.is_required { "required " } else { "" })]
    Check { check: RequiredCheck, is_required: bool, state: String, has_failed: bool },
    #[error("{0}")]
    Held(String),
    #[error("{0} has requested changes")]
    ChangesRequested(String),
    #[error("a review by {by} has the state {state:?}, which gt does not know")]
    OddReview { by: String, state: String },
    #[error("the base or the pull request changed while it was being checked; try again")]
    Changed,
    #[error("GitHub did not merge it: {0}")]
    Declined(Error),
    #[error("{0}, and the pull request does not show as merged; it may yet, so look before you try again")]
    Unclear(Error),
}

impl Serialize for Reason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

pub fn objections(facts: &Facts, is_unattended: bool) -> Vec<Reason> {
    let mut reasons = about_base(facts);
    let pull = &facts.pull;
    let Some(details) = &facts.details else {
        reasons.push(Reason::NotOpen(if pull.merged { "already merged".into() } else { pull.state.clone() }));
        return reasons;
    };
    let mut own = Vec::from_iter(pull.draft.then_some(Reason::Draft));
    if pull.base.branch != facts.base.name {
        own.push(Reason::OtherBase { aim: pull.base.branch.clone(), base: facts.base.name.clone() });
    }
    own.extend(pull.stack.map(|_| Reason::Stacked));
    own.extend((details.commits_behind > 0).then_some(Reason::Behind(details.commits_behind)));
    let required = facts.required_checks();
    own.extend(required.iter().filter_map(|check| about_check(check.clone(), details)));
    // A required job is skipped when one that it needs has failed, and GitHub counts that as a pass.
    let was_skipped =
        |check: &CiCheck| check.was_skipped && required.iter().any(|it| it.context == check.name);
    if is_unattended || details.on_head.iter().any(was_skipped) {
        own.extend(about_other_checks(details, &required, &facts.rig.settings.ignore_checks));
    }
    own.extend(about_reviews(&details.reviews));
    own.extend(about_mergeability(pull, own.is_empty()));
    [reasons, own].concat()
}

fn about_base(facts: &Facts) -> Vec<Reason> {
    let Facts { rig, protection, health, base, .. } = facts;
    let guard = Guard::of(*rig, Some(base.name.clone()), protection.assess(rig.settings));
    let mut reasons = Vec::from_iter(match (guard.remedy(*rig), protection.passing_trouble()) {
        (Some(remedy), _) => Some(Reason::Guard { why: guard.reason(), remedy }),
        // One source is guard enough, but the other may require more checks.
        (None, Some(error)) => Some(Reason::Unread("part of the base's protection".into(), error.clone())),
        (None, None) => None,
    });
    reasons.extend(protection.has_merge_queue().then_some(Reason::MergeQueue));
    reasons.extend(health.holds_up_merges().then(|| Reason::RedBase(health.summary())));
    if facts.method().is_none() {
        let method = rig.settings.merge_method.map(|method| format!("merge_method = \"{method}\""));
        reasons.push(Reason::Method(method.unwrap_or("any merge method".into())));
    }
    reasons
}

/// It must pass on the head. GitHub lets a report on the test merge outrank that, so that must not be bad either.
fn about_check(check: RequiredCheck, details: &Details) -> Option<Reason> {
    let on_head = checks::outcome_for(&check, &details.on_head);
    let outcome = on_head.map(|on_head| {
        checks::outcome_for(&check, &details.on_test_merge).map_or(on_head, |it| it.max(on_head))
    });
    let state = match outcome {
        Some(CheckOutcome::Passed) => return None,
        Some(CheckOutcome::Pending) => "is still pending".into(),
        Some(CheckOutcome::Failed(word)) => format!("has failed ({word})"),
        None => "is missing: it has not reported on the head commit".into(),
    };
    Some(Reason::Check {
        check,
        is_required: true,
        state,
        has_failed: matches!(outcome, Some(CheckOutcome::Failed(_))),
    })
}

/// The checks that are not required and have not passed. After a merge, their failure would make the base red.
fn about_other_checks(details: &Details, required: &[RequiredCheck], ignored: &[String]) -> Vec<Reason> {
    let mut worst =
        BTreeMap::from_iter(details.unfinished_workflows.iter().map(|name| (name, &CheckOutcome::Pending)));
    for check in details.on_head.iter().chain(&details.on_test_merge) {
        worst.entry(&check.name).and_modify(|it| *it = (&check.outcome).max(*it)).or_insert(&check.outcome);
    }
    worst.retain(|name, _| !ignored.contains(name) && !required.iter().any(|it| it.context == **name));
    let reason = |(name, outcome): (&String, &CheckOutcome)| {
        let state = match outcome {
            CheckOutcome::Passed => return None,
            CheckOutcome::Pending => {
                "is still pending; add it to ignore_checks if it should not count".into()
            }
            CheckOutcome::Failed(word) => format!("has failed ({word})"),
        };
        let has_failed = matches!(outcome, CheckOutcome::Failed(_));
        Some(Reason::Check { check: RequiredCheck::named(name), is_required: false, state, has_failed })
    };
    worst.into_iter().filter_map(reason).collect()
}

/// A request for changes stands until its author approves or it is dismissed. A comment does not lift it.
fn about_reviews(reviews: &[Review]) -> Vec<Reason> {
    let mut by_author = BTreeMap::new();
    let mut others = Vec::new();
    for review in reviews {
        let by = review.comment.user.as_ref().map_or("a deleted account", |user| &user.login).to_owned();
        match (review.state.as_str(), &review.comment.user) {
            ("CHANGES_REQUESTED", Some(_)) => {
                drop(by_author.insert(by.clone(), Reason::ChangesRequested(by)))
            }
            ("CHANGES_REQUESTED", None) => others.push(Reason::ChangesRequested(by)),
            ("APPROVED" | "DISMISSED", _) => drop(by_author.remove(&by)),
            ("COMMENTED" | "PENDING", _) => {}
            (state, _) => others.push(Reason::OddReview { by, state: state.into() }),
        }
    }
    by_author.into_values().chain(others).collect()
}

/// A token that may bypass GitHub's rules is held to them here. GitHub's one word for its objections
/// is given only when we have none, since it mostly repeats ours.
fn about_mergeability(pull: &Pull, is_otherwise_fit: bool) -> Option<Reason> {
    match (pull.mergeable, pull.mergeable_state.as_str()) {
        (Some(false), _) | (_, "dirty") => Some(Reason::Conflict),
        (None, _) | (_, "unknown") => Some(Reason::Computing),
        // "unstable" is a failing check that is not required.
        (Some(true), "clean" | "unstable" | "has_hooks") => None,
        (Some(true), state) => is_otherwise_fit.then(|| Reason::GitHubObjects(state.into())),
    }
}
