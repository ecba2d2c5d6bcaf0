//! `gt boot`, which runs Boot's check of the Deacon or shows its last result.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::address::BOOT;
use crate::agent::lifecycle::start::StartOutcome;
use crate::agent::observe::observer::Observer;
use crate::boot::status::BootStatus;
use crate::boot::{self, TriageOutcome, marker};
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::boot_run;
use crate::overview::chain::ago;
use crate::runtime::Runtime;

/// The subcommands of `gt boot`.
#[derive(Subcommand)]
pub enum BootCommand {
    /// Check the Deacon now, and wake or restart it if it has hung
    ///
    /// This also starts a Deacon if none is running. It works with or without a daemon, and exits 1 if another Boot
    /// is running.
    Triage {
        /// Decide from the heartbeat's age alone, as Boot does without tmux
        #[arg(long)]
        degraded: bool,
        /// Show what Boot would do, without doing it
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        model: ModelArg,
        #[command(flatten)]
        format: Json,
    },
    /// Start Boot in the background, as the daemon does at each tick
    ///
    /// This does nothing if Boot is running already. `gt boot status` shows the result.
    Spawn(ModelArg),
    /// Show the result of Boot's last check
    Status(Json),
}

/// The `--agent` flag.
#[derive(Args)]
pub struct ModelArg {
    /// The agent CLI to ask for a second opinion, in place of `runtime` under [boot]
    #[arg(long, value_name = "RUNTIME")]
    agent: Option<String>,
}

impl ModelArg {
    /// Returns the runtime's name, if one was given. Fails if the town has no such runtime.
    fn runtime(&self, context: &Context) -> Result<Option<&str>> {
        self.agent.as_deref().map(|name| Runtime::load(Some(&context.town), name).map(|_| name)).transpose()
    }
}

pub fn run(command: BootCommand, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    match command {
        BootCommand::Triage { degraded, dry_run, model, format } => {
            let outcome = if dry_run {
                boot::dry_run_triage(&context, degraded)
            } else {
                boot::triage(&context, degraded, model.runtime(&context)?)
            }?;
            if format.json {
                output::json(&outcome)?
            } else {
                print_outcome(&outcome)
            }
            if let Some(problem) = outcome.formula_problem {
                bail!("{problem} (the embedded formula was used instead)");
            }
            Ok(())
        }
        BootCommand::Spawn(model) => spawn(&context, model.runtime(&context)?),
        BootCommand::Status(format) => status(&context, format.json),
    }
}

fn spawn(context: &Context, runtime: Option<&str>) -> Result<()> {
    match boot_run::spawn(context, runtime)? {
        StartOutcome::Running(run) => {
            say!("Boot has started (pid {}). `gt boot status` shows its result.", run.location.process.pid)
        }
        StartOutcome::Postponed(why) => say!("No Boot was started: {why}."),
        StartOutcome::Failed(why) => bail!("Boot {why}"),
    }
    Ok(())
}

fn print_outcome(outcome: &TriageOutcome) {
    let heading = if outcome.dry_run { "Triage would choose" } else { "Triage complete" };
    let target = outcome.target.map(|target| format!(" → {target}")).unwrap_or_default();
    say!("{heading}: {}{target}\n  {} ({} mode)", outcome.action, outcome.reason, outcome.mode);
    for failure in &outcome.failed_steps {
        output::warn(&failure.to_string());
    }
}

fn status(context: &Context, as_json: bool) -> Result<()> {
    let last = BootStatus::read(&context.town);
    let running = marker::other_boot(context).is_some();
    if as_json {
        let boot = Observer::new(context).without_tmux().at(BOOT)?;
        return output::json(&json!({
            "running": running,
            "session_alive": boot.living_run().is_some_and(|run| run.location.pane.is_some()),
            "degraded": context.degraded_because().is_some(),
            "boot_dir": context.town.boot_folder(),
            "last_status": last,
        }));
    }
    say!("Boot is {} ({} mode).", if running { "running" } else { "not running" }, context.mode());
    match last {
        Some(last) => say!(
            "Its last run, {} (pid {}): {}\n  {}",
            ago(last.completed_at),
            last.pid,
            last.last_action,
            last.reason
        ),
        None => say!("It has not run yet; `gt boot triage` runs it now."),
    }
    Ok(())
}
