//! `gt worker verify`, which commits and tests a worker's change.
//!
//! The command runs in place of the worker's agent. It is therefore supervised, measured and ended like any other run,
//! and the patrol does not wait for it.

use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::agent::model::assignment::StepOutcome;
use crate::context::Context;
use crate::formula::{Builtin, Formula, StepAction};
use crate::os::environment;
use crate::os::exec::{self, CommandOutput};
use crate::os::git::Git;
use crate::rig::Rig;
use crate::text;
use crate::town::config::RigSettings;
use crate::worker::git::commit::{self, StagingOutcome, left_out, set_aside};
use crate::worker::git::doubtful_files::DoubtfulFiles;
use crate::worker::model::job::Job;

/// The builtin steps of the worker formula.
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

/// Whether one step of a verification succeeded.
enum VerifyResult {
    Passed,
    /// The step failed, and the agent is given this text.
    Failed(String),
}

/// Runs the formula's steps between `implement` and `publish`. `announce` is called with the id of each.
pub fn run(context: &Context, job: &Job, announce: impl Fn(&str)) -> Result<StepOutcome> {
    let settings = Rig::find(&context.config, &job.worker.rig)?.settings;
    let git = Git { dir: job.file_paths(&context.town).tree };
    let (formula, _) = Formula::<WorkerStep>::load_or_embedded(&context.town)?;
    let outcome = run_steps(&git, job, settings, &formula, announce);
    set_aside::put_back(&git)?;
    Ok(match outcome? {
        StepOutcome::Objected(output) => {
            let left_out = DoubtfulFiles { uncommitted: left_out::present(&git)?, committed: Vec::new() };
            StepOutcome::Objected(left_out.as_feedback(&git) + &output)
        }
        outcome => outcome,
    })
}

/// Runs the steps until one fails. The commit step sets the untracked files aside, and the caller must put them back.
fn run_steps(
    git: &Git,
    job: &Job,
    settings: &RigSettings,
    formula: &Formula<WorkerStep>,
    announce: impl Fn(&str),
) -> Result<StepOutcome> {
    set_aside::put_back(git)?;
    let mut committed = String::new();
    for step in &formula.steps {
        let result = match (&step.work, &settings.verify) {
            (StepAction::Builtin { builtin: WorkerStep::Commit }, _) => {
                announce(&step.id);
                let result = commit_work(git, job)?;
                committed = git.head()?;
                result
            }
            (StepAction::Builtin { builtin: WorkerStep::Verify }, Some(verify)) => {
                announce(&step.id);
                // The worker's own time limit expires before this one, and ends this process too.
                verify_commit(git, job, &mut committed, || {
                    run_command(git, &verify.0, settings.step_limit() * 2)
                })?
            }
            (StepAction::Builtin { .. }, _) => VerifyResult::Passed,
            (StepAction::Command { command, timeout }, _) => {
                announce(&step.id);
                run_command(git, command, *timeout)
            }
        };
        if let VerifyResult::Failed(output) = result {
            return Ok(StepOutcome::Objected(format!("# The step {} has failed\n\n{output}\n", step.id)));
        }
    }
    Ok(StepOutcome::Done(committed))
}

fn commit_work(git: &Git, job: &Job) -> Result<VerifyResult> {
    if let Some(why) = commit::why_not_committable(git, &job.branch(), &job.work.conflicts)? {
        return Ok(VerifyResult::Failed(why));
    }
    commit::stage_all(git)?;
    // The files are set aside before the commit, since a pre-commit hook may run `git add --all`.
    set_aside::move_untracked_files(git)?;
    commit_staged(git, job)
}

/// Runs `verify` on a worktree that equals its commit, and sets `committed` to that commit.
fn verify_commit(
    git: &Git,
    job: &Job,
    committed: &mut String,
    verify: impl Fn() -> VerifyResult,
) -> Result<VerifyResult> {
    let mut commit_and_verify = || -> Result<VerifyResult> {
        let commit_result = commit_staged(git, job)?;
        *committed = git.head()?;
        Ok(match commit_result {
            VerifyResult::Passed => verify(),
            failed @ VerifyResult::Failed(_) => failed,
        })
    };
    // A hook or a formula's command may have edited files since the commit.
    commit::stage_edits(git)?;
    match commit_and_verify()? {
        // A command like `lint --fix && test` passed with its own edits, so those are committed and verified.
        VerifyResult::Passed if commit::stage_edits_of_own_files(git)? == StagingOutcome::Staged => {
            commit_and_verify()
        }
        result => Ok(result),
    }
}

fn commit_staged(git: &Git, job: &Job) -> Result<VerifyResult> {
    let output = commit::commit_staged(git, job.worker.issue)?;
    Ok(output.map_or(VerifyResult::Passed, |output| result_of("git commit", &output)))
}

fn run_command(git: &Git, words: &[String], limit: Duration) -> VerifyResult {
    let Some((program, arguments)) = words.split_first() else { return VerifyResult::Passed };
    let mut command = Command::new(environment::in_home(program).unwrap_or_else(|| program.into()));
    command.args(arguments).current_dir(&git.dir);
    let shown = shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default();
    match exec::run(command, b"", limit) {
        Ok(output) => result_of(&shown, &output),
        Err(error) => VerifyResult::Failed(format!("`{shown}` {error}.")),
    }
}

fn result_of(command: &str, output: &CommandOutput) -> VerifyResult {
    if output.succeeded() {
        return VerifyResult::Passed;
    }
    let [out, err] = [&output.stdout, &output.stderr].map(|it| text::tail(it, OUTPUT_SHOWN / 2).trim_end());
    VerifyResult::Failed(format!("`{command}` {}. The end of its output:\n\n{out}\n{err}", output.exit))
}

/// The most bytes of one log or report that the agent is shown.
pub const OUTPUT_SHOWN: usize = 20_000;
