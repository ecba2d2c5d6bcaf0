//! The verification of a worker's change: committing it, and running the repository's hooks and the rig's `verify`.
//!
//! This runs in `gt worker verify`, in place of the worker's agent. It is therefore supervised, measured and ended like
//! any other run, and the patrol does not wait for it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::commands::{self, Failed, Verdict};
use super::setup::Setup;
use super::trial::Trial;
use crate::agent::model::assignment::StepOutcome;
use crate::context::Context;
use crate::formula::{Builtin, Formula, StepAction};
use crate::os::exec::CommandOutput;
use crate::os::git::Git;
use crate::rig::Rig;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out::{self, LeftOut};
use crate::worker::git::commit::{self, StagingOutcome, message, set_aside, stray_edits};
use crate::worker::git::copied_files::CopiedFiles;
use crate::worker::git::doubtful_files::DoubtfulFiles;
use crate::worker::git::worktree::Worktree;
use crate::worker::git::{lfs, signing};
use crate::worker::model::job::Job;
use crate::worker::model::machine::RetryLoop;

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

/// One verification of one worker's worktree.
struct Verification<'a> {
    context: &'a Context,
    rig: Rig<'a>,
    job: &'a Job,
    tree: Worktree,
    /// The time limit for a command. The worker's own limit expires first, and ends this process too.
    limit: Duration,
}

/// Sets the worktree up if that is due, and runs the formula's steps from `commit` to `publish`, short of the push
/// itself. `announce` is called with the id of each. An error may be a `Fault`.
pub fn run(context: &Context, job: &Job, announce: impl Fn(&str)) -> Result<StepOutcome> {
    let rig = Rig::find(&context.config, &job.worker.rig)?;
    let git = Git { dir: job.file_paths(&context.town).tree };
    let tree = Worktree { git: git.clone(), clone: RigClone::here(context, rig)?, branch: job.branch() };
    let verification = Verification { context, rig, job, tree, limit: rig.settings.step_limit() * 2 };
    set_aside::put_back(&git)?;
    let outcome = verification.run_steps(announce);
    set_aside::put_back(&git)?;
    Ok(match outcome? {
        StepOutcome::Objected(output) => {
            let left_out =
                DoubtfulFiles { uncommitted: left_out::present(&git)?, ..DoubtfulFiles::default() };
            StepOutcome::Objected(left_out.as_feedback(&git) + &output)
        }
        outcome => outcome,
    })
}

/// Passes on the failure of `setup` or `verify` in a worker's worktree, unless the commands fail on the untouched base
/// too. The error is then a fault of the set-up, such as a database that has stopped.
pub fn unless_base_fails_too(context: &Context, rig: Rig, job: &Job, failed: Failed) -> Result<Failed> {
    let trial = begin_trial(context, rig, job)?;
    match trial.run_commands()? {
        // The trial has less time than the worker had, so running out of it shows nothing new.
        Err(on_base) if !on_base.is_timeout || failed.is_timeout => Err(trial.fault(&on_base).into()),
        Ok(()) | Err(_) => Ok(failed),
    }
}

fn begin_trial<'a>(context: &'a Context, rig: Rig<'a>, job: &Job) -> Result<Trial<'a>> {
    let place = job.file_paths(&context.town).scratch;
    Trial::begin(context, rig, &job.work.base, &place, rig.settings.step_limit() / 4)
}

impl Verification<'_> {
    /// Runs the steps until one fails. The commit step sets the untracked files aside, and the caller must put them
    /// back.
    fn run_steps(&self, announce: impl Fn(&str)) -> Result<StepOutcome> {
        let Verification { context, rig, job, tree, .. } = self;
        let objection = |step: &str, failed: Failed| {
            Ok(StepOutcome::Objected(format!("# The step {step} has failed\n\n{}\n", failed.in_full())))
        };
        let setup = Setup { context, rig: *rig, git: &tree.git };
        if setup.is_due(job)?
            && let Err(failed) = setup.run_for(job)?
        {
            return objection("setup", unless_base_fails_too(context, *rig, job, failed)?);
        }
        let (formula, _) = Formula::<WorkerStep>::load_or_embedded(&context.town)?;
        let mut committed = tree.git.head()?;
        let is_publish =
            |work: &StepAction<_>| matches!(work, StepAction::Builtin { builtin: WorkerStep::Publish });
        for step in
            formula.steps.iter().filter(|it| !job.work.in_status.needs_only_hooks || is_publish(&it.work))
        {
            let verdict = match (&step.work, &rig.settings.verify) {
                (StepAction::Builtin { builtin: WorkerStep::Commit }, _) => {
                    announce(&step.id);
                    let verdict = self.commit_work()?;
                    committed = tree.git.head()?;
                    verdict
                }
                (StepAction::Builtin { builtin: WorkerStep::Verify }, Some(verify)) => {
                    announce(&step.id);
                    self.verify_commit(&verify.0, &mut committed)?
                }
                (StepAction::Builtin { builtin: WorkerStep::Publish }, _) => {
                    self.check_before_push(&committed)?
                }
                (StepAction::Builtin { .. }, _) => Ok(()),
                (StepAction::Command { command, timeout }, _) => {
                    announce(&step.id);
                    commands::run(&tree.git, command, &BTreeMap::new(), *timeout)
                }
            };
            if let Err(failed) = verdict {
                return objection(&step.id, failed);
            }
        }
        Ok(StepOutcome::Done(committed))
    }

    fn commit_work(&self) -> Result<Verdict> {
        let Worktree { git, branch, .. } = &self.tree;
        if let Some(why) = commit::why_not_committable(git, branch, &self.job.work.conflicts)? {
            return Ok(Err(Failed::because(why)));
        }
        lfs::require(git, None)?;
        commit::stage_all(git)?;
        // The files are set aside before the commit, since a pre-commit hook may run `git add --all`.
        set_aside::move_untracked_files(git)?;
        self.commit_staged()
    }

    /// Runs `verify` on a worktree that equals its commit, and sets `committed` to that commit.
    fn verify_commit(&self, verify: &[String], committed: &mut String) -> Result<Verdict> {
        let git = &self.tree.git;
        // A hook or a formula's command may have edited files since the commit.
        commit::stage_edits(git)?;
        // A command like `lint --fix && test` passes with its own edits, so those are committed and verified once more.
        for is_last_round in [false, true] {
            if let failed @ Err(_) = self.commit_staged()? {
                return Ok(failed);
            }
            *committed = git.head()?;
            if let Err(failed) = self.run_verify(verify)? {
                let failed = unless_base_fails_too(self.context, self.rig, self.job, failed)?;
                // If the base has been failing too, the cause may have ended between the two runs.
                let was_in_trouble = self.job.work.in_status.trouble.is_some();
                let verdict = if was_in_trouble { self.run_verify(verify)? } else { Err(failed) };
                if verdict.is_err() {
                    return Ok(verdict);
                }
            }
            let is_done =
                is_last_round || commit::stage_edits_of_own_files(git)? == StagingOutcome::NothingToStage;
            stray_edits::expect(git, BTreeSet::new()).and_then(|()| stray_edits::undo(git))?;
            if is_done {
                break;
            }
        }
        Ok(Ok(()))
    }

    /// Runs `verify`, and keeps only its edits of the change's own files. If it fails, the worktree is set up anew for a
    /// second run, since the change may need a new dependency, or the agent may have deleted the ignored files.
    fn run_verify(&self, verify: &[String]) -> Result<Verdict> {
        let Verification { context, rig, job, tree: Worktree { git, .. }, limit } = self;
        let run = || -> Result<Verdict> {
            stray_edits::expect(git, commit::own_files(git)?)?;
            let verdict = commands::run(git, verify, &BTreeMap::new(), *limit);
            stray_edits::undo(git).map(|()| verdict)
        };
        match run()? {
            Err(_) if rig.settings.setup.is_some() || !rig.settings.copy.is_empty() => {
                LeftOut::update(git, |record| record.add_provided(git, []))?;
                (Setup { context, rig: *rig, git })
                    .run_for(job)?
                    .map_or_else(|failed| Ok(Err(failed)), |()| run())
            }
            verdict => Ok(verdict),
        }
    }

    /// Commits what is staged, with the repository's hooks.
    fn commit_staged(&self) -> Result<Verdict> {
        let git = &self.tree.git;
        let is_merge = git.commit_at("MERGE_HEAD")?.is_some();
        if !is_merge && git.staged_changes("HEAD")?.is_empty() {
            return Ok(Ok(()));
        }
        signing::check(git)?;
        let output = if is_merge {
            git.commit_with_hooks(&["--no-edit", "--cleanup=strip"], self.limit)?
        } else {
            let subject = message::work_subject(git, self.job.worker.issue, self.limit)?;
            git.commit_with_hooks(&[&format!("--message={subject}"), "--cleanup=whitespace"], self.limit)?
        };
        let advice = "\n\nIf a hook objects to the commit's message, commit the work yourself with one that it accepts.";
        let verdict = self.judge_hook("`git commit`", Some(output))?;
        Ok(verdict.map_err(|failed| Failed { output: failed.output.clone() + advice, ..failed }))
    }

    /// Checks the commits that the push would add: for copied files, and with the commit-msg and pre-push hooks.
    fn check_before_push(&self, commit: &str) -> Result<Verdict> {
        let Worktree { git, clone, branch } = &self.tree;
        let [base, pushed] = [&self.job.work.base, branch].map(|it| clone.tracking_ref(it));
        let unpushed = [commit, "--not", &base, &pushed];
        if let Some(why) =
            CopiedFiles::of(&self.context.town, self.rig)?.why_not_publishable(git, &unpushed)?
        {
            return Ok(Err(Failed::because(why)));
        }
        if let Some((subject, output)) = message::first_refused(git, &unpushed, self.limit)? {
            let what = format!(
                "The commit {subject:?} is not pushed yet, and must be reworded: the commit-msg hook"
            );
            return commands::verdict_of_hook(&what, Some(output));
        }
        if !git.has_hook("pre-push")? {
            return Ok(Ok(()));
        }
        stray_edits::expect_more(git)?;
        let output = clone.run_pre_push_hook(git, branch, commit, self.limit)?;
        stray_edits::undo(git)?;
        self.judge_hook("The pre-push hook", output)
    }

    /// Judges something that ran the pre-commit or the pre-push hook. A hook may rightly fail on the untouched base, if it
    /// asks for a line in a changelog, say. The base is therefore tried only once the agent has had a go.
    fn judge_hook(&self, what: &str, output: Option<CommandOutput>) -> Result<Verdict> {
        let Verification { context, rig, job, .. } = *self;
        let verdict = commands::verdict_of_hook(what, output)?;
        if verdict.is_err() && job.work.attempts.contains_key(&RetryLoop::Verification) {
            let trial = begin_trial(context, rig, job)?;
            trial.set_up()?.map_err(|failed| trial.fault(&failed))?;
            trial.run_hooks()?;
        }
        Ok(verdict)
    }
}
