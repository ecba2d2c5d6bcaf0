//! Giving one step to an agent on this machine. Both the patrol and a fleet's host use this module.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::setup::Setup;
use super::verification::WorkerStep;
use super::{cleanup, own_run};
use crate::agent::lifecycle::supervise;
use crate::agent::model::assignment::{Assignment, StepOutcome};
use crate::agent::model::conversation::{self, Conversation, RESUMES_ALLOWED};
use crate::agent::model::definition::Definition;
use crate::context::Context;
use crate::formula::Formula;
use crate::os::git::Git;
use crate::os::{clock, disk};
use crate::rig::Rig;
use crate::runtime::Runtime;
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::worker::git::commit::{left_out, set_aside, submodules};
use crate::worker::git::doubtful_files::DoubtfulFiles;
use crate::worker::git::stale_locks;
use crate::worker::git::worktree::Worktree;
use crate::worker::model::job::{Job, WorkerPaths};
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::step_kind::StepKind;

/// Ends the worker's last step on this machine, so that nothing is left of its assignment, run or conversation.
pub fn clear(context: &Context, address: &str) -> Result<()> {
    context.store.delete::<Assignment>(address)?;
    cleanup::end_run(context, address)?;
    conversation::close(context, address, None, "its step is over")
}

/// Gets the worktree ready for a step, and has the worker's agent or its verification started.
pub fn assign(
    context: &Context,
    rig: Rig,
    job: &mut Job,
    tree: &Worktree,
    step_kind: StepKind,
) -> Result<()> {
    stale_locks::remove(&tree.git)?;
    set_aside::put_back(&tree.git)?;
    submodules::update_checkouts(&tree.git)?;
    let is_set_up = job.work.in_status.is_set_up;
    let review = job.file_paths(&context.town).review;
    let git = match step_kind {
        StepKind::Review if is_set_up && review.exists() => Git { dir: review },
        StepKind::Review => tree.clone.check_out_copy(&review, &tree.git.head()?)?,
        _ => tree.git.clone(),
    };
    // A verification sets the worktree up by itself.
    if step_kind != StepKind::Verify && !is_set_up && (Setup { context, rig, git: &git }).is_due(job)? {
        return assign_with(context, rig, job, (tree, git.dir), StepKind::Setup, "");
    }
    if step_kind.changes_code() {
        left_out::record_step_start(&tree.git)?;
    }
    let feedback = job.work.feedback.clone().filter(|_| step_kind != StepKind::Verify).unwrap_or_default();
    let feedback = job.work.in_status.setup_failure.clone().unwrap_or_default() + &feedback;
    assign_with(context, rig, job, (tree, git.dir), step_kind, &feedback)
}

/// Ends the setup that came before a step, so that the next call of `assign` starts the step itself. If the change has
/// broken the setup, the agent is given the output.
pub fn end_setup(context: &Context, job: &mut Job, outcome: StepOutcome) -> Result<()> {
    job.work.in_status.is_set_up = true;
    job.work.in_status.setup_failure =
        if let StepOutcome::Objected(output) = outcome { Some(output) } else { None };
    job.work.in_status.spent = Duration::ZERO;
    job.save(context).and_then(|()| clear(context, &job.address()))
}

/// What follows when an agent has ended a step that changes the code.
pub enum StepEnd {
    /// The step is over. This holds the agent's note.
    Finished(String),
    /// The agent runs once more, to decide about its new files.
    AskedAboutFiles,
}

/// Handles the end of a step that changes the code, with `note` as the agent's message. If there are doubts about the
/// agent's new files, it is run once more to decide about them, which uses up no attempt.
pub fn finish(context: &Context, rig: Rig, job: &mut Job, tree: &Worktree, note: String) -> Result<StepEnd> {
    stale_locks::remove(&tree.git)?;
    let doubtful = DoubtfulFiles::take(tree, &job.work.base)?;
    let files = doubtful.files();
    match job.work.in_status.first_note.clone() {
        Some(first) => Ok(StepEnd::Finished(if first.is_empty() { note } else { first })),
        None if files.is_empty() => Ok(StepEnd::Finished(note)),
        None => {
            job.work.in_status.first_note = Some(note);
            job.save(context)?;
            let line = format!("{} is asked about new files: {}", job.name(), text::paths(&files));
            context.store.record("worker.asked_about_files", Some(&job.address()), &line)?;
            conversation::close(context, &job.address(), None, "its step is over")?;
            let feedback = doubtful.as_feedback(&tree.git);
            assign_with(context, rig, job, (tree, tree.git.dir.clone()), StepKind::Fix, &feedback)
                .map(|()| StepEnd::AskedAboutFiles)
        }
    }
}

/// Starts a step in `dir`, which is the worktree or a copy of it.
fn assign_with(
    context: &Context,
    rig: Rig,
    job: &mut Job,
    (tree, dir): (&Worktree, PathBuf),
    step_kind: StepKind,
    feedback: &str,
) -> Result<()> {
    let WorkerPaths { issue_file, feedback_file, .. } = job.file_paths(&context.town);
    disk::write_durably(&feedback_file, feedback.as_bytes())?;
    let values = [
        ("step", step_kind.name()),
        ("issue", job.worker.issue.to_string()),
        ("branch", job.branch()),
        ("base", tree.clone.tracking_name(&job.work.base)),
        ("issue_file", issue_file.to_string_lossy().into()),
        ("feedback_file", feedback_file.to_string_lossy().into()),
    ];
    if step_kind == StepKind::Verify {
        let (_, problem) = Formula::<WorkerStep>::load_or_embedded(&context.town)?;
        Formula::<WorkerStep>::report_problem(context, problem.as_deref())?;
    }
    let assignment = Assignment {
        given_for: job.worker.since,
        prompt: (!matches!(step_kind, StepKind::Verify | StepKind::Setup))
            .then(|| prompt(context, rig, step_kind, &values)),
        dir,
        env: BTreeMap::from(values.map(|(name, value)| (format!("GT_{}", name.to_uppercase()), value))),
        resumes: 0,
        outcome: None,
    };
    start(context, job, &assignment)
}

/// The step's prompt. It goes on a command line, so it names the files and contains none of their text.
fn prompt(context: &Context, rig: Rig, step_kind: StepKind, values: &[(&str, String)]) -> String {
    let template = context.town.prompt(&format!("worker-{}", step_kind.name()));
    let own = rig.settings.worker().and_then(|worker| worker.prompt.as_deref()).unwrap_or_default();
    let filled = |text: String, (name, value): &(&str, String)| text.replace(&format!("{{{name}}}"), value);
    values.iter().fold(format!("{}\n\n{own}", template.trim()), filled).trim().replace('\0', "")
}

fn start(context: &Context, job: &mut Job, assignment: &Assignment) -> Result<()> {
    job.work.in_status.polled_at = Some(clock::now());
    context.store.put(&job.address(), assignment)?;
    supervise::soon(context, &job.address())
}

/// Whether an agent that has no session id ended before its conversation began, and so has done nothing. That is known
/// only of a CLI that would have reported its session.
fn has_died_while_loading(context: &Context, address: &str) -> Result<bool> {
    let definition = Definition::of_run(context, address)?;
    let Some(cli) = definition.as_ref().and_then(Definition::driven) else { return Ok(false) };
    Ok(Runtime::load_or_embedded(&context.town, &cli.runtime)?.reports_sessions())
}

/// Runs the step `last` again, or fails the worker if that is not possible. `how` completes a sentence about the last
/// run, like "exited with status 1".
pub fn resume(
    context: &Context,
    job: &mut Job,
    last: Assignment,
    how: &str,
    was_interrupted: bool,
) -> Result<Progress> {
    let store = &context.store;
    let address = job.address();
    let has_session = store.get_or_default::<Conversation>(&address)?.id.is_some();
    let why_not_resumed = if !last.dir.is_dir() {
        "its worktree is gone".to_owned()
    } else if last.resumes >= RESUMES_ALLOWED {
        format!("it has been resumed {RESUMES_ALLOWED} times already")
    } else if was_interrupted
        && last.prompt.is_some()
        && job.worker.status == WorkerStatus::Implementing
        && !has_session
        && !has_died_while_loading(context, &address)?
    {
        "it has no stored session to resume".to_owned()
    } else {
        stale_locks::remove(&Git { dir: last.dir.clone() })?;
        store.record("worker.resumed", Some(&address), &format!("its last run {how}"))?;
        start(context, job, &Assignment { resumes: last.resumes + 1, outcome: None, ..last })?;
        return Ok(Progress::Wait(None));
    };
    let who = match last.prompt {
        Some(_) => "agent",
        None if own_run::is_setup(&last) => "setup",
        None => "verification",
    };
    Ok(Progress::Event(WorkerEvent::Failure(format!("its {who} {how}, and {why_not_resumed}"))))
}
