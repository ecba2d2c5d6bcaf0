//! The gate's rules, which turn the facts into reasons to refuse a merge. This module does no I/O.

use std::collections::BTreeMap;

use super::facts::{Details, Facts, MergeRoute};
use super::reason::Reason;
use crate::github::protection::RequiredCheck;
use crate::github::pulls::{Pull, Review};
use crate::rig::REPAIR_BRANCH_PREFIX;
use crate::rig::checks::{self, CheckOutcome, CiCheck};
use crate::rig::guard::Guard;
use crate::town::config::MergeMethod;

/// Returns every reason to refuse that the facts give. Those about the base come first.
pub fn objections(facts: &Facts, is_unattended: bool) -> Vec<Reason> {
    let mut reasons = about_base(facts);
    let pull = &facts.pull;
    let Some(details) = &facts.details else {
        reasons.push(Reason::NotOpen(if pull.merged { "already merged".into() } else { pull.state.clone() }));
        return reasons;
    };
    let mut pull_reasons = Vec::from_iter(pull.draft.then_some(Reason::Draft));
    if pull.base.branch != facts.base.name {
        pull_reasons.push(Reason::OtherBase { aim: pull.base.branch.clone(), base: facts.base.name.clone() });
    }
    pull_reasons.extend(pull.stack.map(|_| Reason::Stacked));
    let is_from_refinery = pull.head.branch.starts_with(REPAIR_BRANCH_PREFIX);
    pull_reasons.extend((is_unattended && is_from_refinery).then_some(Reason::FromRefinery));
    // A merge queue tests the pull request on top of the base by itself.
    let must_be_current = !facts.protection.has_merge_queue() || pull.mergeable_state == "behind";
    let is_behind = must_be_current && details.commits_behind > 0;
    pull_reasons.extend(is_behind.then_some(Reason::Behind(details.commits_behind)));
    let required = facts.required_checks();
    pull_reasons.extend(required.iter().filter_map(|check| about_check(check.clone(), details)));
    // A required job is skipped when a job that it needs has failed, and GitHub counts that as a pass.
    let was_skipped =
        |check: &CiCheck| check.was_skipped && required.iter().any(|it| it.context == check.name);
    if is_unattended || details.on_head.iter().any(was_skipped) {
        pull_reasons.extend(about_other_checks(details, &required, &facts.rig.settings.ignore_checks));
    }
    let has_hidden_check =
        details.is_partial && pull.mergeable_state == "unstable" && sees_only_passes(details);
    pull_reasons.extend((is_unattended && has_hidden_check).then_some(Reason::HiddenCheck));
    pull_reasons.extend(about_reviews(&details.reviews));
    pull_reasons.extend(about_mergeability(pull, details, pull_reasons.is_empty()));
    let is_rebased = facts.route() == Some(MergeRoute::Direct(MergeMethod::Rebase));
    let is_stuck = is_rebased && pull.rebaseable == Some(false) && pull_reasons.is_empty();
    pull_reasons.extend(is_stuck.then_some(Reason::NotRebaseable));
    [reasons, pull_reasons].concat()
}

fn about_base(facts: &Facts) -> Vec<Reason> {
    let Facts { rig, protection, health, base, .. } = facts;
    let guard = Guard::of(*rig, Some(base.name.clone()), protection.assess(rig.settings));
    let mut reasons = Vec::from_iter(match (guard.remedy(*rig), protection.transient_error()) {
        (Some(remedy), _) => Some(Reason::Guard { why: guard.reason(), remedy }),
        // One kind of protection is enough for the guard, but the kind that could not be read may require more checks.
        (None, Some(error)) => Some(Reason::Unread("part of the base's protection".into(), error.clone())),
        (None, None) => None,
    });
    reasons.extend(health.blocks_merges().then(|| Reason::RedBase(health.summary())));
    if facts.route().is_none() {
        let method = rig.settings.merge_method.map(|method| format!("merge_method = \"{method}\""));
        reasons.push(Reason::Method(method.unwrap_or("any merge method".into())));
    }
    reasons
}

/// Judges a required check, which must have passed on the head commit. A result on the test merge must not be failing
/// or pending either, because GitHub gives that one priority.
fn about_check(check: RequiredCheck, details: &Details) -> Option<Reason> {
    let on_head = checks::outcome_for(&check, &details.on_head);
    let outcome = on_head.map(|on_head| {
        checks::outcome_for(&check, &details.on_test_merge).map_or(on_head, |it| it.max(on_head))
    });
    (outcome != Some(&CheckOutcome::Passed)).then(|| Reason::Check {
        check,
        is_required: true,
        outcome: outcome.cloned(),
    })
}

/// Objects to each check that is neither required nor ignored and has not passed. After the merge, its failure would
/// make the base red.
fn about_other_checks(details: &Details, required: &[RequiredCheck], ignored: &[String]) -> Vec<Reason> {
    let mut worst =
        BTreeMap::from_iter(details.unfinished_workflows.iter().map(|name| (name, &CheckOutcome::Pending)));
    for check in details.on_head.iter().chain(&details.on_test_merge) {
        worst.entry(&check.name).and_modify(|it| *it = (&check.outcome).max(*it)).or_insert(&check.outcome);
    }
    worst.retain(|name, _| !ignored.contains(name) && !required.iter().any(|it| it.context == **name));
    worst.retain(|_, outcome| **outcome != CheckOutcome::Passed);
    let reason = |(name, outcome): (&String, &CheckOutcome)| Reason::Check {
        check: RequiredCheck::named(name),
        is_required: false,
        outcome: Some(outcome.clone()),
    };
    worst.into_iter().map(reason).collect()
}

fn sees_only_passes(details: &Details) -> bool {
    details.unfinished_workflows.is_empty()
        && details
            .on_head
            .iter()
            .chain(&details.on_test_merge)
            .all(|check| check.outcome == CheckOutcome::Passed)
}

/// Objects to each request for changes. A request stands until its author approves or it is dismissed, and a comment
/// does not lift it.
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

/// Objects if GitHub does not call the pull request mergeable. This holds a token to GitHub's rules even if it may
/// bypass them. A state such as `blocked` is reported only if the gate has no other objection to the pull request,
/// because it mostly repeats those.
fn about_mergeability(pull: &Pull, details: &Details, has_no_other_objection: bool) -> Option<Reason> {
    match (pull.mergeable, pull.mergeable_state.as_str()) {
        (Some(false), _) | (_, "dirty") => Some(Reason::Conflict),
        (None, _) | (_, "unknown") => Some(Reason::Computing),
        // "unstable" means that a check that is not required is failing.
        (Some(true), "clean" | "unstable" | "has_hooks") => None,
        (Some(true), state) => has_no_other_objection
            .then(|| Reason::GitHubObjects { state: state.into(), cause: details.why_blocked.clone() }),
    }
}
