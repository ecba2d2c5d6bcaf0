//! `gt daemon`, which controls the background process that starts and restarts everything else.

use std::io::{Read, Seek, SeekFrom};

use anyhow::{Context as _, Result};
use clap::Subcommand;
use serde_json::json;

use super::events::FOLLOW_EVERY;
use crate::agent::lifecycle::crash_loop;
use crate::agent::model::caller::Caller;
use crate::agent::model::{lock, lookup};
use crate::cli::input::Json;
use crate::cli::output::{self, or_dash, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::{self, container_init, control};
use crate::os::logfile;
use crate::overview::chain::ago;
use crate::overview::json::daemon_json;
use crate::service::Service;
use crate::store::backups;
use crate::text;
use crate::town::Town;

/// The subcommands of `gt daemon`.
#[derive(Subcommand)]
pub enum DaemonCommand {
    /// Run the daemon in the foreground
    ///
    /// As a container's first process, it also reaps orphans, and takes the town down when the container is stopped.
    Run {
        /// Run as the background process that `gt daemon start` launches
        #[arg(long, hide = true)]
        detached: bool,
    },
    /// Start the daemon in the background
    ///
    /// Exits 1 if it is already running.
    Start,
    /// Stop the daemon, and leave the agents running
    ///
    /// Exits 1 if it is not running. `gt down` stops the agents too.
    Stop,
    /// Show whether the daemon is running
    Status(Json),
    /// Print the daemon's log
    Logs {
        /// How many of the latest lines to print
        #[arg(short = 'n', long, default_value_t = 50)]
        lines: usize,
        /// Keep printing new lines
        #[arg(short, long)]
        follow: bool,
        #[command(flatten)]
        format: Json,
    },
    /// Reset an agent's restart count, which ends a crash-loop hold
    ///
    /// An agent that crashes too often is "held": gt waits, 30 minutes by default, before it restarts the agent
    /// again.
    ClearBackoff {
        /// The agent's name
        agent: String,
    },
}

pub fn run(command: DaemonCommand, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town()?;
    match command {
        DaemonCommand::Run { .. } if container_init::is_first_process() => {
            container_init::run(&town, output::warn)?
        }
        DaemonCommand::Run { detached } => daemon::run(town, detached)?,
        DaemonCommand::Start if control::is_running(&town) => return Err(control::already_running(&town)),
        DaemonCommand::Start => {
            // Check the database and the config first, so that a problem is reported here and not only in the log.
            backups::check_database(&town)?;
            Context::open(town.clone())?;
            say!("The daemon is running (pid {}).", control::start(&town, output::warn)?.process.pid);
        }
        DaemonCommand::Stop => {
            Caller::find(&town).check_not_agent_cli(&town)?;
            let pid = control::stop(&town, false, output::warn)?.context("the daemon is not running")?;
            say!(
                "Stopped the daemon (pid {pid}). The agents keep running without it; `gt down` stops them too."
            );
            if Service::installed(&town).is_some() {
                say!("Its service stays stopped until `gt up`, or at most until the machine restarts.");
            }
        }
        DaemonCommand::Status(Json { json: true }) => {
            output::json(&daemon_json(&town, town.daemon_state().as_ref()))?
        }
        DaemonCommand::Status(Json { json: false }) => print_status(&town),
        DaemonCommand::Logs { lines, follow, format } => logs(&town, lines, follow, format.json)?,
        DaemonCommand::ClearBackoff { agent } => {
            let (context, caller) = town_arg.context_and_caller()?;
            caller.check_not_agent_cli(&town)?;
            let address = lookup::agent(&context, &agent)?;
            crash_loop::clear_restarts(
                &lock::acquire(&context, &address)?,
                &format!("cleared by {}", caller.address),
            )?;
            let next = if town.daemon_pipe().wake() { "" } else { " No daemon is running to start it." };
            say!("Reset the restart count of {address}.{next}");
        }
    }
    Ok(())
}

fn print_status(town: &Town) {
    match town.daemon_state() {
        Some(state) => say!(
            "The daemon is running (pid {}): started {}, {}, the last {}.",
            state.process.pid,
            ago(state.started_at),
            text::count(state.ticks as usize, "tick"),
            or_dash(state.last_tick.map(|tick| ago(tick.wall)))
        ),
        None if town.daemon_runs() => say!("The daemon is starting."),
        None => say!("The daemon is not running; `gt up` starts it."),
    }
}

fn logs(town: &Town, lines: usize, follow: bool, as_json: bool) -> Result<()> {
    let path = town.daemon_log();
    let unreadable = || format!("cannot read {}; has the daemon ever run?", path.display());
    let print = |line: &str| if as_json { output::raw_line(json!({ "line": line })) } else { say!("{line}") };
    let mut position = logfile::size(&path);
    text::last_lines(&logfile::tail(&path, 0).with_context(unreadable)?, lines).into_iter().for_each(print);
    while follow && !output::is_closed() {
        std::thread::sleep(FOLLOW_EVERY);
        let was_rotated = logfile::size(&path) < position;
        let mut file = std::fs::File::open(&path).with_context(unreadable)?;
        position = file.seek(SeekFrom::Start(if was_rotated { 0 } else { position }))?;
        let mut added = Vec::new();
        position += file.read_to_end(&mut added)? as u64;
        String::from_utf8_lossy(&added).lines().for_each(print);
    }
    Ok(())
}
