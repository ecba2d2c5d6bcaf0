//! `gt worker verify`, which is a worker's run while it is verifying: so it is supervised, measured and
//! ended like any other, and no patrol waits for it.

use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::feedback::OUTPUT_SHOWN;
use super::job::Job;
use super::tree;
use crate::agent::assignment::Outcome;
use crate::agent::definition;
use crate::context::Context;
use crate::formula::{Builtin, Formula, Work};
use crate::host::exec::{self, Output};
use crate::host::git::Git;
use crate::rig::Rig;
use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WorkerStep {
    Implement,
    Commit,
    Verify,
    Publish,
    Ci,
    Review,
    Merge,
}

impl Builtin for WorkerStep {
    const FORMULA: &'static str = "mol-worker";
    const EMBEDDED: &'static str = include_str!("../../../formulas/mol-worker.formula.toml");
    const REQUIRED: &'static [Self] =
        &[Self::Implement, Self::Commit, Self::Verify, Self::Publish, Self::Ci, Self::Review, Self::Merge];
    const FIRST: Option<Self> = Some(Self::Implement);
    const COMMANDS_BETWEEN: Option<[Self; 2]> = Some([Self::Implement, Self::Publish]);
}

/// What the agent is told of a step that failed.
type Objection = Option<String>;

/// Runs the formula's steps between `implement` and `publish`. `announce` is told of each.
pub fn run(context: &Context, job: &Job, announce: impl Fn(&str)) -> Result<Outcome> {
    let (settings, git) =
        (Rig::find(&context.config, &job.worker.rig)?.settings, Git { dir: job.places(&context.town).tree });
    let (formula, _) = Formula::<WorkerStep>::load_or_embedded(&context.town)?;
    let mut committed = String::new();
    for step in &formula.steps {
        let objection = match &step.work {
            Work::Builtin { builtin: WorkerStep::Commit } => {
                announce(&step.id);
                let objection = commit(&git, job)?;
                committed = git.head()?;
                objection
            }
            Work::Builtin { builtin: WorkerStep::Verify } => settings.verify.as_ref().and_then(|verify| {
                announce(&step.id);
                // The worker's own limit comes first, and ends this process too.
                check(&git, &verify.0, settings.step_limit() * 2)
            }),
            Work::Builtin { .. } => None,
            Work::Command { command, timeout } => {
                announce(&step.id);
                check(&git, command, *timeout)
            }
        };
        if let Some(objection) = objection {
            return Ok(Outcome::Objected(format!("# The step {} has failed\n\n{objection}\n", step.id)));
        }
    }
    Ok(Outcome::Done(committed))
}

fn commit(git: &Git, job: &Job) -> Result<Objection> {
    let branch = job.branch();
    if !tree::is_on_branch(git, &branch)? {
        return Ok(Some(format!(
            "The worktree is not on {branch}. Finish any rebase, and bring the work onto that branch."
        )));
    }
    let has_markers = |file: &&String| {
        let content = std::fs::read(git.dir.join(file)).unwrap_or_default();
        content
            .split(|byte| *byte == b'\n')
            .any(|line| line.starts_with(b"<<<<<<< ") || line.starts_with(b">>>>>>> "))
    };
    let unmerged = tree::unmerged_files(git)?;
    if let Some(file) = job
        .work
        .conflicts
        .iter()
        .chain(&unmerged)
        .filter(|file| git.dir.join(file).is_file())
        .find(has_markers)
    {
        return Ok(Some(format!("{} still has conflict markers.", text::one_line(file))));
    }
    git.run(&["add", "--all"])?;
    let is_merge = git.commit_at("MERGE_HEAD")?.is_some();
    if !is_merge && git.test(&["diff", "--cached", "--quiet", "--no-ext-diff"])? {
        return Ok(None);
    }
    let message = format!("--message=Work on issue {}", job.worker.issue);
    let wording =
        if is_merge { ["--no-edit", "--cleanup=strip"] } else { [&message, "--cleanup=whitespace"] };
    Ok(objection("git commit", &git.output_as_author(&[&["commit", "--quiet"], &wording[..]].concat())?))
}

fn check(git: &Git, words: &[String], limit: Duration) -> Objection {
    let (program, arguments) = words.split_first()?;
    let mut command = Command::new(definition::in_home(program).unwrap_or_else(|| program.into()));
    command.args(arguments).current_dir(&git.dir);
    let shown = shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default();
    match exec::run(command, b"", limit) {
        Ok(output) => objection(&shown, &output),
        Err(error) => Some(format!("`{shown}` {error}.")),
    }
}

fn objection(command: &str, output: &Output) -> Objection {
    let [out, err] = [&output.stdout, &output.stderr].map(|it| text::tail(it, OUTPUT_SHOWN / 2).trim_end());
    (!output.succeeded())
        .then(|| format!("`{command}` {}. The end of its output:\n\n{out}\n{err}", output.exit))
}
