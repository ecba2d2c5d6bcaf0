//! `gt deacon`, which runs and controls the process that watches the agents and repositories.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use chrono::Utc;
use clap::Subcommand;
use serde_json::json;

use super::session::{self, Force};
use super::{health, orphans, pause, terminal};
use crate::address::{DEACON, session_of};
use crate::agent::lifecycle::manual::NextConversation;
use crate::agent::model::caller::Caller;
use crate::agent::observe::observer::Observer;
use crate::cli::input::{self, Json};
use crate::cli::output::{self, ExitStatus, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::deacon::heartbeat_summary::HeartbeatSummary;
use crate::deacon::patrol::{CycleReport, Patrol, PatrolMode};
use crate::deacon::rest::Rest;
use crate::deacon::{attention, digest, heartbeat};
use crate::overview::chain::ago;
use crate::town::pause::PauseScope;

/// What a Deacon that is an agent CLI is told at the patrol's last return before its handoff.
const ASK_FOR_NOTES: &str = "A fresh conversation is due to replace yours, so do not run the patrol again. Run \
                             `gt handoff -s 'subject' -m 'notes'`, with the overseer's standing instructions, what you \
                             are keeping an eye on, and what you have tried.";

/// The subcommands of `gt deacon`.
#[derive(Subcommand)]
pub enum DeaconCommand {
    /// Run the Deacon's loop of checks in this terminal
    ///
    /// While a Deacon is already running, only --once is allowed.
    Patrol {
        /// Run one cycle, and exit
        #[arg(long)]
        once: bool,
        /// Print nothing until something needs judgment, then print it and exit; a Deacon that is an agent CLI uses
        /// this
        #[arg(long, conflicts_with = "once")]
        until_attention: bool,
        /// With --until-attention: exit after this long at the latest [default: 55m]
        #[arg(long, requires = "until_attention", value_name = "DURATION", value_parser = input::duration)]
        timeout: Option<Duration>,
        /// Run one cycle in the Deacon's place, without writing a heartbeat. A running daemon passes this flag to
        /// whichever `gt` is installed, so it must never change
        #[arg(long, hide = true, conflicts_with_all = ["once", "until_attention"])]
        stand_in: bool,
        #[command(flatten)]
        format: Json,
    },
    /// Write the Deacon's heartbeat, which shows that it has not hung
    ///
    /// You need this only if you use a program of your own as the Deacon. Exits 1 while the Deacon is paused.
    Heartbeat {
        /// A few words on what the Deacon is doing
        #[arg(trailing_var_arg = true)]
        action: Vec<String>,
    },
    /// Ping one agent or all of them, and wait for a sign of work
    ///
    /// An agent answers a ping by printing new output, sending mail, reading the ping as mail, or writing a
    /// heartbeat. Exits 2 if an agent has missed too many pings in a row.
    HealthCheck(health::HealthCheckArgs),
    /// Show each agent's health-check pings, replies and failures
    HealthState(Json),
    /// Kill an unresponsive agent, so that the daemon restarts it
    ///
    /// The agent and you each get a message about it in `gt mail`. Exits 1 if the agent was force-killed less than 5
    /// minutes ago.
    ForceKill(health::ForceKillArgs),
    /// End the programs that agents' earlier runs have left behind
    ///
    /// The daemon does this by itself. Only a process that provably belongs to an ended run in this town is ended,
    /// whatever its name.
    CleanupOrphans(orphans::CleanupArgs),
    /// Start the Deacon
    #[command(alias = "spawn")]
    Start,
    /// Stop the Deacon until you start it again
    Stop(Force),
    /// Restart the Deacon
    Restart(Force),
    /// Open the Deacon's terminal, starting the Deacon if needed
    #[command(alias = "at")]
    Attach,
    /// Show the Deacon's state and its last heartbeat
    Status(Json),
    /// Suspend the Deacon's checks, and Boot's checks of the Deacon
    ///
    /// The daemon still restarts other agents. `gt pause` pauses the whole town.
    Pause(pause::PauseArgs),
    /// Resume the Deacon after `gt deacon pause`
    Resume,
}

pub fn run(command: DeaconCommand, town_arg: &TownArg) -> Result<ExitStatus> {
    match command {
        DeaconCommand::HealthCheck(args) => return health::check(args, town_arg),
        DeaconCommand::HealthState(format) => health::state(&town_arg.context()?, format.json),
        DeaconCommand::ForceKill(args) => health::force_kill(args, town_arg),
        DeaconCommand::Patrol { once: true, format, .. } => patrol_once(&town_arg.context()?, format.json),
        DeaconCommand::Patrol { stand_in: true, format, .. } => {
            print_report(&Patrol::once(PatrolMode::StandIn, &town_arg.context()?)?, format.json)
        }
        DeaconCommand::Patrol { until_attention: true, timeout, format, .. } => {
            until_attention(town_arg.context()?, timeout, format.json)
        }
        DeaconCommand::Patrol { format, .. } => patrol(town_arg.context()?, format.json),
        DeaconCommand::Heartbeat { action } => write_heartbeat(&town_arg.context()?, &action.join(" ")),
        DeaconCommand::CleanupOrphans(args) => orphans::clean_up(args, town_arg),
        DeaconCommand::Start => session::start(town_arg, DEACON),
        DeaconCommand::Stop(force) => session::stop(town_arg, DEACON, force),
        DeaconCommand::Restart(force) => session::restart(town_arg, DEACON, force, NextConversation::New),
        DeaconCommand::Attach => attach(town_arg),
        DeaconCommand::Status(format) => status(&town_arg.context()?, format.json),
        DeaconCommand::Pause(args) => pause::pause(PauseScope::Deacon, args, town_arg),
        DeaconCommand::Resume => pause::resume(PauseScope::Deacon, town_arg),
    }?;
    Ok(0)
}

fn patrol_once(context: &Context, as_json: bool) -> Result<()> {
    let report = Patrol::once(PatrolMode::Own, context)?;
    print_report(&report, as_json)?;
    if let Some(problem) = report.formula_problem {
        bail!("{problem} (the embedded formula was used instead)");
    }
    Ok(())
}

/// Fails if a Deacon is running and the caller is not that Deacon.
fn check_is_only_patrol(context: &Context) -> Result<()> {
    let is_running = Observer::new(context).without_tmux().at(DEACON)?.living_run().is_some();
    ensure!(
        !is_running || Caller::find(&context.town).address == DEACON,
        "the Deacon is running, and a second patrol's heartbeats would hide a hang; \
         use --once, or `gt deacon stop` first"
    );
    Ok(())
}

fn until_attention(context: Context, limit: Option<Duration>, as_json: bool) -> Result<()> {
    check_is_only_patrol(&context)?;
    attention::wait(context, limit, |findings| {
        let next = if findings.handoff_due { ASK_FOR_NOTES } else { "Run this again." };
        if as_json {
            output::json(findings)?;
        } else if findings.attention.is_empty() {
            say!("Nothing needs attention. {next}");
        } else {
            say!(
                "This needs your judgment:\n- {}\n\nDeal with that first. {next}",
                findings.attention.join("\n- ")
            );
        }
        ensure!(!output::is_closed(), "nobody is reading the output");
        Ok(())
    })
}

fn patrol(mut context: Context, as_json: bool) -> Result<()> {
    check_is_only_patrol(&context)?;
    let mut patrol = Patrol::new(PatrolMode::Own);
    let mut rest = Rest::new(context.town.deacon_pipe())?;
    loop {
        let report =
            patrol.cycle(&context).and_then(|report| print_report(&report, as_json).map(|()| report));
        if let Err(error) = &report {
            tracing::error!("the Deacon's cycle failed: {error:#}");
            output::print_to_stderr("error", &format!("{error:#}"));
        }
        let length = report.unwrap_or_default().time_until_next_cycle(&context);
        context = rest.take(&mut patrol, context, length)?;
    }
}

fn print_report(report: &CycleReport, as_json: bool) -> Result<()> {
    let time = output::local_time(Utc::now());
    for handoff in report.handoffs.iter().filter(|_| !as_json) {
        say!("{time} handoff from the last Deacon:\n{handoff}");
    }
    match (as_json, report.paused) {
        (true, _) => output::raw_line(serde_json::to_string(report)?),
        (false, true) => say!("{time} paused; run `gt deacon resume` to continue"),
        (false, false) => say!("{time} cycle {}: {}", report.heartbeat.cycle, report.summary()),
    }
    Ok(())
}

fn write_heartbeat(context: &Context, action: &str) -> Result<()> {
    ensure!(
        !context.town.is_paused(PauseScope::Deacon),
        "the Deacon is paused, so no heartbeat was written; run `gt deacon resume` first"
    );
    let next = heartbeat::next(&context.town, action);
    heartbeat::write(
        &context.town,
        &heartbeat::Heartbeat { healthy_agents: 0, unhealthy_agents: 0, ..next },
    )?;
    digest::note_cycle(context, &[])?;
    say!("Heartbeat written (cycle {}).", next.cycle);
    Ok(())
}

fn attach(town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    if Observer::new(&context).without_tmux().at(DEACON)?.living_run().is_none() {
        session::start(town_arg, DEACON)?;
    }
    terminal::attach(&context, DEACON)
}

fn status(context: &Context, as_json: bool) -> Result<()> {
    let deacon = Observer::new(context).one_with_screen(DEACON)?;
    let summary = HeartbeatSummary::read(context, &deacon)?;
    let pid = deacon.living_run().map(|run| run.location.process.pid);
    if as_json {
        let mut status = json!({
            "running": pid.is_some(),
            "paused": deacon.paused,
            "session": session_of(DEACON),
            "pid": pid,
            "state": deacon.state(),
        });
        if let Some(summary) = summary {
            status["heartbeat"] = json!(summary);
        }
        return output::json(&status);
    }
    let details =
        [pid.map(|pid| format!("pid {pid}")), deacon.paused.then(|| "paused".into()), deacon.note()];
    let details: String = details.into_iter().flatten().map(|detail| format!(", {detail}")).collect();
    say!("The Deacon {}{details}.", deacon.state().as_predicate());
    match summary {
        Some(summary) => {
            say!(
                "Its heartbeat is {}: cycle {}, {}. {}",
                summary.freshness(),
                summary.cycle,
                ago(summary.timestamp),
                summary.last_action
            );
            summary.problem.inspect(|problem| say!("{problem}"));
        }
        None => say!("It has not written a heartbeat yet."),
    }
    Ok(())
}
