//! `gt deacon cleanup-orphans`, which ends the processes that agents' earlier runs have left behind.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::agent::lifecycle::leftovers;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::os::process_tree::ProcessTree;
use crate::text;

/// The arguments of `gt deacon cleanup-orphans`.
#[derive(Args)]
pub struct CleanupArgs {
    /// List the processes, without ending them
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    format: Json,
}

pub fn clean_up(args: CleanupArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let table = ProcessTree::read()?;
    let found = leftovers::find(&context, &table)?;
    // Only the program is shown, since its arguments may hold a secret.
    let program =
        |pid| table.process_with_pid(pid).and_then(|it| it.words().first().cloned()).unwrap_or_default();
    let orphans = Vec::from_iter(found.iter().map(|process| (process.pid, program(process.pid))));
    let ended = if args.dry_run {
        0
    } else {
        caller.check_not_paused(&context.town).and_then(|()| leftovers::end_now(&context))?
    };
    if args.format.json {
        let orphans =
            Vec::from_iter(orphans.iter().map(|(pid, program)| json!({ "pid": pid, "program": program })));
        return output::json(&json!({ "orphans": orphans, "ended": ended, "dry_run": args.dry_run }));
    }
    match (orphans.len(), args.dry_run) {
        (0, _) if ended == 0 => say!("No ended run has left a program behind."),
        (count, true) => say!("Would end {}:", text::count(count, "leftover program")),
        (_, false) => say!("Ended {}:", text::count(ended, "leftover program")),
    }
    orphans
        .iter()
        .for_each(|(pid, program)| say!("  {pid} {}", text::shorten(&text::one_line(program), 100)));
    Ok(())
}
