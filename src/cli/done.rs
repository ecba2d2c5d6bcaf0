//! What a worker's own run calls: `gt done`, `gt worker brief` and `gt worker verify`.

use anyhow::{Result, ensure};
use clap::Args;

use super::input::Body;
use super::output::say;
use super::town_arg::TownArg;
use crate::agent::model::assignment::StepOutcome;
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::worker::manual;
use crate::worker::step::verification;

const LONGEST_NOTE: usize = 20_000;

#[derive(Args)]
pub struct DoneArgs {
    #[command(flatten)]
    note: Body,
    /// Fail the worker, and hand the issue back to a person
    #[arg(long)]
    give_up: bool,
    /// For a review: the change is not fit to merge
    #[arg(long, conflicts_with = "give_up")]
    request_changes: bool,
}

pub fn done(args: DoneArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let status = manual::own_job(&context, &caller)?.worker.status;
    let note = text::shorten(args.note.read(None)?.trim(), LONGEST_NOTE);
    ensure!(status != WorkerStatus::Verifying, "a verification ends by its exit status, not by `gt done`");
    ensure!(
        !args.request_changes || status == WorkerStatus::InReview,
        "--request-changes is only for a review"
    );
    ensure!(!note.is_empty() || !(args.give_up || args.request_changes), "say why, with -m");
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

pub fn brief(town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let places = manual::own_job(&context, &caller)?.places(&context.town);
    for file in [places.issue_file, places.feedback_file] {
        say!("{}", String::from_utf8_lossy(&std::fs::read(file)?));
    }
    Ok(())
}

/// Its exit wakes the Deacon.
pub fn verify(town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let job = manual::own_job(&context, &caller)?;
    ensure!(job.worker.status == WorkerStatus::Verifying, "gt runs this itself, after `gt done`");
    let outcome = verification::run(&context, &job, |step| say!("Running the step {step}."))?;
    if let StepOutcome::Objected(output) = &outcome {
        say!("{output}");
    }
    manual::end_step(&context, &caller, outcome)
}
