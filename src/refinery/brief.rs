//! The text that tells the refinery why the base is red: the failing checks, and the commits since it was green.

use anyhow::Result;

use crate::github::GitHub;
use crate::os::git::Git;
use crate::rig::checks;
use crate::rig::health::{self, CiHealth};
use crate::text;
use crate::worker::patrol::ci_output;

/// The most commits that are listed, and whose checks are read in search of a green one.
pub const MOST_COMMITS: usize = 20;
/// The most bytes of the output of one failing check. The mail is sent to the model with each of its later requests.
const LONGEST_OUTPUT: usize = 6000;

/// Describes the red base. `git` must have fetched its newest commit, `tip`.
pub fn of_red_base(github: &GitHub, git: &Git, health: &CiHealth, tip: &str) -> Result<String> {
    let failed_sha = health.failed_sha.as_deref().unwrap_or(tip);
    let mut failed = checks::read(github, failed_sha)?;
    failed
        .retain(|check| health.failing.iter().any(|name| check.name.starts_with(name.trim_end_matches('…'))));
    let names = Vec::from_iter(failed.iter().map(|check| check.name.clone()));

    let limit = format!("--max-count={}", MOST_COMMITS + 1);
    let log =
        git.run(&["log", "--no-show-signature", "--first-parent", &limit, "--format=%H %an: %s", tip, "--"])?;
    let mut commits = Vec::new();
    let mut green = None;
    // A commit that is newer than the failure may be pending, but is not the last green one.
    let mut is_past_failure = !log.contains(failed_sha);
    for (sha, rest) in log.lines().filter_map(|line| line.split_once(' ')) {
        let has_passed = || {
            let passed_all = |found: Vec<_>| names.iter().all(|name| health::has_passed(name, &found));
            !names.is_empty() && checks::read(github, sha).is_ok_and(passed_all)
        };
        if is_past_failure && (health.green_sha.as_deref() == Some(sha) || has_passed()) {
            green = Some(sha);
            break;
        }
        is_past_failure |= sha == failed_sha;
        commits.push(format!("{} {}", text::short_sha(sha), text::shorten(rest, 200)));
    }
    commits.truncate(MOST_COMMITS);
    let which_commits = match green {
        _ if health.green_sha.as_deref() == Some(failed_sha) => {
            "This commit was green before, so the cause may be a flaky check or lie outside the repository. \
             The latest commits"
                .into()
        }
        Some(sha) => format!("The commits since {}, which was green", text::short_sha(sha)),
        None => "No green commit was found. The latest commits".into(),
    };
    Ok(format!(
        "These checks failed on {}:\n{}\n\n{which_commits}, newest first:\n{}\n\n{}",
        text::short_sha(failed_sha),
        text::quoted(&health.failing.join("\n")),
        text::quoted(&commits.join("\n")),
        output_of(github, &failed)
    ))
}

/// Quotes what the failed ones of `checks` have printed.
pub fn output_of(github: &GitHub, checks: &[checks::CiCheck]) -> String {
    let shortened = |section: String| {
        let end = text::tail(&section, LONGEST_OUTPUT);
        let heading = section.trim_start().lines().next().unwrap_or_default();
        if end.len() < section.len() { format!("\n{heading}\n\n…{end}") } else { section }
    };
    let output = String::from_iter(ci_output::sections(github, checks).map(shortened));
    format!("The output of the failed checks:\n{}", text::quoted(output.trim()))
}
