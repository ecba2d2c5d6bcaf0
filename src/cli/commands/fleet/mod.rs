//! `gt fleet`, which runs this machine as a host for another town's workers, and shows a town's fleet.

mod host;
mod status;

use anyhow::Result;
use clap::Subcommand;

use self::host::JoinArgs;
pub use self::status::{host_notice, host_table, link_row, what_runs_on};
use crate::board;
use crate::cli::input::Json;
use crate::cli::output;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::fleet::link;

/// The subcommands of `gt fleet`.
#[derive(Subcommand)]
pub enum FleetCommand {
    /// Run this machine as a host that does workers' jobs for a town
    ///
    /// A job is one step of a worker. On SIGTERM or Ctrl-C the host drains: it stops taking jobs, finishes or gives
    /// back those that it has, and exits.
    Join(Box<JoinArgs>),
    /// Show the hosts, and the steps that are queued or running
    Status(Json),
    /// Check that this host is connected to its fleet
    ///
    /// The exit code is 0 if it is, and 1 with the reason if it is not. Use this as a container's readiness probe.
    Ready(Json),
    /// Turn a stopped host's folder back into an ordinary town
    ///
    /// After `gt up`, that town claims issues and merges for the repositories in its own town.toml.
    Leave,
    /// Run the town's connection to its fleet
    ///
    /// A running daemon calls this on whichever `gt` is installed, so its command line must never change.
    #[command(hide = true)]
    Link,
    /// Print an agent's status and screen for the town's board
    ///
    /// A running host calls this on whichever `gt` is installed, so its command line must never change.
    #[command(hide = true)]
    View {
        /// The worker's address
        agent: String,
        #[command(flatten)]
        format: Json,
    },
}

pub fn run(command: FleetCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        FleetCommand::Join(args) => host::join(*args, town_arg),
        FleetCommand::Status(format) => status::print(&town_arg.context()?, format.json),
        FleetCommand::Ready(format) => host::ready(&town_arg.context()?, format.json),
        FleetCommand::View { agent, .. } => {
            output::json(&board::view_of_agent(&town_arg.context()?, &agent)?)
        }
        FleetCommand::Leave => host::leave(&Context::open(town_arg.town_unless_agent_cli()?)?),
        FleetCommand::Link => link::run(town_arg.context()?),
    }
}
