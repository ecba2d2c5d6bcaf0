//! The subjects of `gt`'s own commits, and the repository's commit-msg hook.

use std::time::Duration;

use anyhow::Result;

use crate::os::exec::CommandOutput;
use crate::os::git::Git;

/// The starts of the subjects for an agent's uncommitted work, in the order in which they are offered to the hook. All
/// but the first follow Conventional Commits, which is what most such hooks ask for.
const WORK_SUBJECTS: [&str; 4] =
    ["Work on issue ", "chore: work on issue ", "fix: work on issue ", "feat: work on issue "];
/// The subject of the empty commit that makes CI run again.
pub const RERUN_SUBJECT: &str = "Run CI again";
/// The subject of a commit that only carries changes to the next machine, where the commit is undone.
pub const UNFINISHED: &str = "gt: unfinished work";

/// Whether `gt` gives this subject to commits of its own.
pub fn is_own_subject(subject: &str) -> bool {
    WORK_SUBJECTS.iter().any(|start| subject.starts_with(start))
        || [RERUN_SUBJECT, UNFINISHED].contains(&subject)
}

/// The first subject that the commit-msg hook accepts, or the plain one if it accepts none.
pub fn work_subject(git: &Git, issue: u32, limit: Duration) -> Result<String> {
    for subject in WORK_SUBJECTS.map(|start| format!("{start}{issue}")) {
        if objection(git, &subject, limit)?.is_none() {
            return Ok(subject);
        }
    }
    Ok(format!("{}{issue}", WORK_SUBJECTS[0]))
}

/// The subject of the first of the agent's commits in `range` that the commit-msg hook refuses, with the hook's output.
/// An agent may have made the commit with `--no-verify`.
pub fn first_refused(git: &Git, range: &[&str], limit: Duration) -> Result<Option<(String, CommandOutput)>> {
    if !git.has_hook("commit-msg")? {
        return Ok(None);
    }
    let log = ["log", "--no-show-signature", "--no-merges", "--ignore-missing", "-z", "--format=%B"];
    for message in git.run(&[&log[..], range, &["--"]].concat())?.split_terminator('\0') {
        let subject = message.lines().next().unwrap_or_default();
        if !is_own_subject(subject)
            && let Some(output) = objection(git, message.trim_end(), limit)?
        {
            return Ok(Some((subject.into(), output)));
        }
    }
    Ok(None)
}

/// The output of the commit-msg hook, if it refuses `message`.
pub fn objection(git: &Git, message: &str, limit: Duration) -> Result<Option<CommandOutput>> {
    let file = git.git_dir_file("COMMIT_EDITMSG")?;
    std::fs::write(&file, format!("{message}\n"))?;
    Ok(git
        .run_hook("commit-msg", &[&file.to_string_lossy()], "", limit)?
        .filter(|output| !output.succeeded()))
}
