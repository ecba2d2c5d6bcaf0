//! `gt done`, which ends a task or a worker's step, and the other commands that run inside such a step: `gt worker
//! brief` and `gt worker verify`.

use anyhow::{Result, ensure};
use clap::Args;

use super::task::parse_id;
use crate::agent::model::assignment::StepOutcome;
use crate::cli::input::Body;
use crate::cli::output::say;
use crate::cli::town_arg::TownArg;
use crate::store::tasks::{Task, TaskStatus};
use crate::store::workers::WorkerStatus;
use crate::worker::manual;
use crate::worker::step::own_run;
use crate::{address, task, text};

/// The most characters of `gt done`'s message that are kept.
const MAX_NOTE_LENGTH: usize = 20_000;

/// The arguments of `gt done`.
#[derive(Args)]
pub struct DoneArgs {
    #[command(flatten)]
    note: Body,
    /// Hand the task or the issue back to a person; say why with -m
    #[arg(long)]
    give_up: bool,
    /// In a review step: report that the change is not ready to merge; say why with -m
    #[arg(long, conflicts_with = "give_up")]
    request_changes: bool,
    /// End the task with this number; a person or an adopted agent needs this
    #[arg(long, value_name = "ID", conflicts_with = "request_changes", value_parser = parse_id)]
    task: Option<i64>,
}

/// Records the outcome of the calling agent's task or step.
pub fn done(args: DoneArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let note = text::shorten(args.note.read(None)?.trim(), MAX_NOTE_LENGTH);
    ensure!(!note.is_empty() || !(args.give_up || args.request_changes), "say why, with -m");
    if args.task.is_some() || address::as_worker(&caller.address).is_none() {
        ensure!(!args.request_changes, "--request-changes is only for a review");
        let Task { id, status, .. } = task::manual::finish(&context, &caller, args.task, note, args.give_up)?;
        let next = if caller.is_person() { "" } else { " End your turn now." };
        match status {
            TaskStatus::Running => {
                say!("Task {id} is done once its check has passed, which runs after the turn.{next}")
            }
            status => say!("Task {id} is {status}.{next}"),
        }
        return Ok(());
    }
    let status = manual::own_job(&context, &caller)?.worker.status;
    ensure!(status != WorkerStatus::Verifying, "a verification ends by its exit status, not by `gt done`");
    ensure!(
        !args.request_changes || status == WorkerStatus::InReview,
        "--request-changes is only for a review"
    );
    let outcome = match (args.give_up, args.request_changes) {
        (true, _) => StepOutcome::GaveUp(note),
        (false, true) => StepOutcome::Objected(note),
        (false, false) => StepOutcome::Done(note),
    };
    manual::end_step(&context, &caller, outcome)?;
    say!("The step is over. Do nothing more: this run is about to be stopped.");
    context.town.deacon_pipe().wake();
    context.town.daemon_pipe().wake();
    Ok(())
}

/// Prints the calling worker's issue and the feedback for its step.
pub fn print_brief(town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let places = manual::own_job(&context, &caller)?.file_paths(&context.town);
    for file in [places.issue_file, places.feedback_file] {
        say!("{}", String::from_utf8_lossy(&std::fs::read(file)?));
    }
    Ok(())
}

/// Runs the setup, the verification or the trial that the caller has been started for, and records the outcome. Unlike
/// `done`, this need not wake the Deacon, because the exit of this process does.
pub fn verify(town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let outcome = own_run::run(&context, &caller.address, |step| say!("Running the step {step}."))?;
    if let StepOutcome::Objected(output) | StepOutcome::Blocked { why: output, .. } = &outcome {
        say!("{output}");
    }
    manual::end_step(&context, &caller, outcome)
}
