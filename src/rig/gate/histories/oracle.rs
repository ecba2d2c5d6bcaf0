//! An independent judge of the gate's rules. It reads the fake GitHub's own state, and uses none of the gate's code.

use std::collections::{BTreeMap, BTreeSet};

use super::fake_github::{ACTIONS, Repo};
use super::world::World;

/// The short names of the rules that `broken_rules` checks.
pub const RULES: [&str; 13] = [
    "paused",
    "strict",
    "contexts",
    "red",
    "closed",
    "draft",
    "aim",
    "stack",
    "behind",
    "conflict",
    "computing",
    "check",
    "changes",
];

const PASSING: [&str; 3] = ["success", "neutral", "skipped"];

/// The latest result of one job or commit status.
struct LatestResult<'a> {
    name: &'a str,
    /// The app that ran the job, or `None` for a commit status.
    app: Option<i64>,
    result: &'static str,
}

/// Returns the latest result of each job and each commit status on a commit.
fn results<'a>(repo: &'a Repo, sha: &str) -> Vec<LatestResult<'a>> {
    // A token that may not read check runs sees only those of Actions.
    let runs = repo.runs.iter().filter(|run| run.sha == sha && (repo.may_read_checks || run.app == ACTIONS));
    let runs = BTreeMap::from_iter(
        runs.map(|run| ((run.name.as_str(), run.app, run.workflow, run.is_twin), run.result)),
    );
    let statuses = repo.statuses.iter().filter(|it| it.sha == sha).map(|it| LatestResult {
        name: &it.context,
        app: None,
        result: it.state,
    });
    runs.into_iter()
        .map(|((name, app, ..), result)| LatestResult { name, app: Some(app), result })
        .chain(statuses)
        .collect()
}

/// Returns whether a check has failed on the base, or `None` if the base is pending or has no checks.
pub fn base_is_red(repo: &Repo) -> Option<bool> {
    let mut not_passed = results(repo, &repo.tip("main"));
    not_passed.retain(|it| !["cancelled", "action_required"].contains(&it.result));
    let has_any = !not_passed.is_empty();
    not_passed.retain(|it| !PASSING.contains(&it.result));
    let is_red = not_passed.iter().any(|it| !["queued", "pending"].contains(&it.result));
    (is_red || (has_any && not_passed.is_empty())).then_some(is_red)
}

/// Returns the rules that merging `head` now would break. Each entry starts with one of `RULES`.
pub fn broken_rules(world: &World, number: u32, head: &str) -> BTreeSet<String> {
    let repo = &world.repo;
    let pull = &world.repo.pulls[number as usize - 1];
    let relies_on_own_gate = world.has_own_gate && repo.is_on_free_plan;
    let mut required = Vec::from_iter(repo.rules().into_iter().flat_map(|rules| rules.checks.clone()));
    let has_contexts = !required.is_empty();
    required.extend(world.has_own_gate.then(|| ("test".into(), None)));
    let is_strict = repo.rules().iter().any(|rules| {
        rules.strict
            && (!rules.checks.is_empty() || repo.classic.as_ref().is_some_and(|it| std::ptr::eq(it, *rules)))
    });
    let is_red = base_is_red(repo).unwrap_or(world.was_last_seen_red);
    let facts = [
        ("paused", world.is_paused),
        ("strict", !is_strict && !repo.has_merge_queue() && !relies_on_own_gate),
        ("contexts", !has_contexts && !relies_on_own_gate),
        ("red", is_red && world.waived_head.as_deref() != Some(head)),
        ("closed", pull.is_closed),
        ("draft", pull.is_draft),
        ("aim", pull.base != "main"),
        ("stack", pull.is_stacked),
        ("behind", !repo.has_merge_queue() && repo.history.distance(&repo.tip("main"), head) != Some(0)),
        ("conflict", pull.has_conflict),
        ("computing", pull.computing_for > 0),
    ];
    let mut broken = BTreeSet::from_iter(
        facts.into_iter().filter(|(_, is_broken)| *is_broken).map(|(rule, _)| rule.to_owned()),
    );
    for (name, pinned) in required {
        let mut reports = results(repo, head);
        reports.retain(|it| it.name == name && (pinned.is_none() || it.app.is_none() || it.app == pinned));
        if reports.is_empty() || reports.iter().any(|it| !PASSING.contains(&it.result)) {
            broken.insert(format!("check {name}"));
        }
    }
    let latest_verdicts =
        BTreeMap::from_iter(pull.reviews.iter().copied().filter(|(_, state)| *state != "COMMENTED"));
    broken.extend(
        latest_verdicts
            .iter()
            .filter(|(by, it)| **it == "CHANGES_REQUESTED" && repo.writers.contains(by))
            .map(|(by, _)| format!("changes {by}")),
    );
    broken
}
