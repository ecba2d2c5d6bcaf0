//! The output of failed checks, as the text that an agent is given.

use crate::github::{GitHub, Result};
use crate::rig::checks::{self, CiCheck};
use crate::text;
use crate::worker::step::commands::OUTPUT_SHOWN;

const CHECKS_SHOWN: usize = 5;

/// The output of a pull request's failed checks, starting with the `named` ones.
pub fn of_pull(github: &GitHub, number: u32, named: &[&String]) -> Result<String> {
    let pull = github.pull(number)?;
    let mut all = checks::read(github, &pull.head.sha)?;
    all.extend(
        pull.merge_commit_sha
            .and_then(|test_merge| checks::read(github, &test_merge).ok())
            .unwrap_or_default(),
    );
    // The other failed checks are shown too, because a required check may only sum up others that have the useful
    // output.
    all.sort_by_key(|check| !named.contains(&&check.name));
    Ok(of_checks(github, &all))
}

pub fn of_checks(github: &GitHub, all: &[CiCheck]) -> String {
    sections(github, all).collect()
}

/// One section for each of the first few failed checks.
pub fn sections(github: &GitHub, all: &[CiCheck]) -> impl Iterator<Item = String> {
    let section = |check: &CiCheck| {
        let mut parts =
            vec![check.link.clone().unwrap_or_default(), text::tail(&check.report, OUTPUT_SHOWN).into()];
        // Annotations and logs do not exist for every check, and not every token can read them.
        let annotations = check.run.and_then(|run| github.annotations(run).ok()).unwrap_or_default();
        parts.extend(annotations.into_iter().filter_map(|it| {
            Some(format!("{}:{}: {}", it.path, it.start_line, text::shorten(&it.message?, 1000)))
        }));
        match check.run.map(|run| github.job_log(run)) {
            Some(Ok(log)) => parts.push(end_of_log(&log).into()),
            Some(Err(error)) if error.is_transient() => parts
                .push(format!("gt could not download the log, since {error}. Run the tests here instead.")),
            Some(Err(_)) | None => {}
        }
        parts.retain(|part| !part.is_empty());
        format!("\n## {}\n\n{}\n", text::one_line(&check.name), parts.join("\n\n"))
    };
    all.iter().filter(|check| check.has_failed()).take(CHECKS_SHOWN).map(section)
}

/// The part of a job's log that ends at its last error. GitHub Actions logs its clean-up after the failure.
fn end_of_log(log: &str) -> &str {
    let end = log.rfind("##[error]").and_then(|error| log[error..].find('\n').map(|length| error + length));
    text::tail(&log[..end.unwrap_or(log.len())], OUTPUT_SHOWN)
}
