//! Finds out which checks a pull request can be expected to get. Requiring one that it never gets, such as a deployment,
//! would block every pull request for good.

use yaml_rust2::{Yaml, YamlLoader};

use super::checks::{self, CiCheck};
use crate::github::actions::ACTIONS_APP;
use crate::github::protection::RequiredCheck;
use crate::github::{self, GitHub};

/// How many recent pull requests are examined.
const RECENT_PULLS: usize = 5;

/// The checks that pull requests get, and how they were found.
pub struct FoundChecks {
    pub checks: Vec<RequiredCheck>,
    /// Text that completes "the checks are …".
    pub source: &'static str,
}

/// Chooses checks from those that have run lately, and prefers those that have run on pull requests.
pub fn find(github: &GitHub, base: &str) -> github::Result<FoundChecks> {
    let tip = github.branch(base)?.commit.sha;
    let found_on = |sha: &str| -> github::Result<Vec<RequiredCheck>> {
        let mut found = Vec::new();
        for check in checks::read_with_workflows(github, sha)?.checks {
            if runs_on_every_pull(github, &check, base, &tip)? {
                found.push(RequiredCheck { context: check.name, app_id: check.app });
            }
        }
        found.sort();
        found.dedup();
        Ok(found)
    };
    let on_base = found_on(&tip)?;
    let on_pulls = github.recent_heads(base, RECENT_PULLS)?.into_iter().map(|head| found_on(&head));
    let on_pulls = on_pulls.collect::<github::Result<Vec<_>>>()?;
    let shared = |some: Vec<RequiredCheck>, others: &[RequiredCheck]| {
        Vec::from_iter(some.into_iter().filter(|check| others.contains(check)))
    };
    let on_all_pulls = on_pulls.into_iter().filter(|found| !found.is_empty()).reduce(|a, b| shared(a, &b));
    Ok(match on_all_pulls.map(|on_all_pulls| (shared(on_base.clone(), &on_all_pulls), on_all_pulls)) {
        Some((everywhere, _)) if !everywhere.is_empty() => {
            FoundChecks { checks: everywhere, source: "those on both the base and recent pull requests" }
        }
        Some((_, on_all_pulls)) => {
            FoundChecks { checks: on_all_pulls, source: "those on recent pull requests" }
        }
        None => FoundChecks {
            checks: on_base,
            source: "those on the base; no pull request has had a check, so make sure that these run there too",
        },
    })
}

/// Whether nothing speaks against `check` running on every pull request. Only Actions says what starts a check.
fn runs_on_every_pull(github: &GitHub, check: &CiCheck, base: &str, tip: &str) -> github::Result<bool> {
    let Some(workflow) = &check.workflow else { return Ok(true) };
    if !workflow.is_for_each_commit() || workflow.event == "workflow_run" {
        return Ok(false);
    }
    match workflow.path.as_ref().filter(|path| !path.is_empty()).map(|path| github.file_text(path, tip)) {
        Some(Ok(Some(definition))) => Ok(is_triggered_by_every_pull(&definition, base)),
        Some(Err(error)) if error.is_transient() => Err(error),
        Some(Ok(None) | Err(_)) | None => Ok(true),
    }
}

/// Whether the `on` key of a workflow's file starts it for every pull request into `base`, or for every push to a
/// worker's branch.
fn is_triggered_by_every_pull(definition: &str, base: &str) -> bool {
    let documents = YamlLoader::load_from_str(definition).unwrap_or_default();
    let Some(triggers) = documents.first().map(|workflow| &workflow["on"]) else { return false };
    let events = [("pull_request", base), ("pull_request_target", base), ("push", "gt/issue-1")];
    events.into_iter().any(|(event, branch)| {
        let filters = &triggers[event];
        let has = |key: &str| !filters[key].is_badvalue();
        let fits =
            |pattern: &&str| glob::Pattern::new(pattern).is_ok_and(|it| it.matches_with(branch, SLASH_AWARE));
        let is_for_branch = match has("branches") {
            true => words(&filters["branches"]).iter().any(fits),
            false if has("branches-ignore") => !words(&filters["branches-ignore"]).iter().any(fits),
            false => !has("tags") && !has("tags-ignore"),
        };
        let is_for_new_commits = !has("types") || words(&filters["types"]).contains(&"synchronize");
        words(triggers).contains(&event)
            || (!filters.is_badvalue()
                && is_for_branch
                && is_for_new_commits
                && !has("paths")
                && !has("paths-ignore"))
    })
}

/// GitHub's `*` does not match a slash.
const SLASH_AWARE: glob::MatchOptions = glob::MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

/// The strings of a value that is one string or a list of them.
fn words(value: &Yaml) -> Vec<&str> {
    value.as_str().into_iter().chain(value.as_vec().into_iter().flatten().filter_map(Yaml::as_str)).collect()
}

/// Returns the `required` checks that a token which may not read check runs will never see. It sees Actions jobs and
/// commit statuses, so these are the check runs of other apps.
pub fn hidden_from_token(
    github: &GitHub,
    base: &str,
    required: &[RequiredCheck],
) -> github::Result<Vec<RequiredCheck>> {
    let on_base = checks::read_with_workflows(github, &github.branch(base)?.commit.sha)?;
    if !on_base.is_partial {
        return Ok(Vec::new());
    }
    let mut seen = on_base.checks;
    let heads = github.recent_heads(base, RECENT_PULLS)?;
    for head in &heads {
        seen.extend(checks::read(github, head)?);
    }
    let is_hidden = |check: &&RequiredCheck| {
        checks::outcome_for(check, &seen).is_none()
            && check.app_id.map_or(!heads.is_empty(), |app| app != ACTIONS_APP)
    };
    Ok(required.iter().filter(is_hidden).cloned().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workflow_counts_only_if_every_pull_request_starts_it() {
        let started = [
            "push",
            "[push, workflow_dispatch]",
            "\n  pull_request:",
            "\n  push:\n    branches: [main]\n  pull_request:\n    branches: [\"main\"]",
            "{push: {branches: ['**']}}",
            "{push: {branches-ignore: [main]}}",
            "{pull_request: {types: [opened, synchronize]}}",
        ];
        let not_started = [
            "{push: {branches: [main]}}",
            "{push: {branches: ['*']}}",
            "{push: {tags: ['v*']}}",
            "{pull_request: {paths: ['src/**']}}",
            "{pull_request: {branches: [release]}}",
            "{pull_request: {types: [closed]}}",
            "{schedule: [{cron: '0 0 * * *'}]}",
            "[push",
        ];
        for (all, expected) in [(&started[..], true), (&not_started, false)] {
            for triggers in all {
                assert_eq!(
                    is_triggered_by_every_pull(&format!("on: {triggers}\n"), "main"),
                    expected,
                    "{triggers}"
                );
            }
        }
    }
}
