//! `gt init`, `gt up` and `gt down`, which create, start and stop a town.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use super::{fleet, status};
use crate::address::DEACON;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::cli::chain;
use crate::cli::input::{self, Json};
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::control;
use crate::overview::json::role_of;
use crate::text;
use crate::town::Town;
use crate::town::create::OpenedTown;

/// The arguments of `gt init`.
#[derive(Args)]
pub struct InitArgs {
    /// The folder to create the town in [default: the same as for --town]
    dir: Option<PathBuf>,
}

/// The arguments of `gt up`.
#[derive(Args)]
pub struct UpArgs {
    /// Print only errors
    #[arg(short, long)]
    quiet: bool,
    /// Also start the agents that you stopped
    #[arg(long)]
    restore: bool,
    #[command(flatten)]
    format: Json,
}

/// The arguments of `gt down`.
#[derive(Args)]
pub struct DownArgs {
    /// Print only errors
    #[arg(short, long)]
    quiet: bool,
    /// Kill at once, instead of allowing 3 seconds to exit after SIGTERM
    #[arg(short, long)]
    force: bool,
    /// List what would be stopped, without stopping it
    #[arg(long)]
    dry_run: bool,
    /// Accepted for compatibility with Gas Town, but ignored because gt always stops everything
    #[arg(short, long, short_alias = 'p', aliases = ["nuke", "polecats"], hide = true)]
    #[arg(action = clap::ArgAction::Count)]
    all: u8,
}

pub fn init(args: InitArgs, town_arg: &TownArg) -> Result<()> {
    let OpenedTown { town, is_new } = Town::create(&args.dir.map_or_else(|| town_arg.root(), Ok)?)?;
    Context::open(town.clone())?;
    let root = town.root().display();
    if !is_new {
        say!("There is already a town at {root}; nothing was changed.");
    } else if Town::locate(None)
        .and_then(|found| Town::open(&found))
        .is_ok_and(|found| found.id() == town.id())
    {
        say!("Made a town at {root}. Start it with `gt up`.");
    } else {
        say!("Made a town at {root}. Start it with `gt up` in that folder, or name it with --town.");
    }
    Ok(())
}

pub fn up(args: UpArgs, town_arg: &TownArg) -> Result<()> {
    let OpenedTown { town, is_new } = Town::create(&town_arg.root()?)?;
    let (context, agents) = chain::start_chain(&town, args.restore)?;
    let failure =
        match agents.iter().find(|agent| agent.address == DEACON).and_then(|deacon| deacon.record.ending()) {
            _ if !town.daemon_runs() => Some("the daemon has stopped again; see `gt daemon logs`".into()),
            Some(ending) if ending.run.is_none() => Some(format!("the Deacon {}", ending.summary)),
            Some(_) | None => None,
        };
    if args.format.json {
        print_services(&town, &agents, failure.is_none())?;
    } else if !args.quiet {
        if is_new {
            say!("Made a town at {}.\n", town.root().display());
        }
        status::print(&context)?;
    }
    if let Some(failure) = failure {
        bail!(failure);
    }
    Ok(())
}

/// Prints the JSON of `gt up --json`, with one entry for the daemon and one for each agent.
fn print_services(town: &Town, agents: &[AgentSnapshot], success: bool) -> Result<()> {
    let daemon = town.daemon_state();
    let detail = output::or_dash(daemon.as_ref().map(|daemon| format!("pid {}", daemon.process.pid)));
    let mut services =
        vec![json!({ "name": "daemon", "type": "daemon", "ok": daemon.is_some(), "detail": detail })];
    services.extend(agents.iter().map(|agent| {
        let is_fine = agent.pid().is_some() || agent.is_between_turns() || agent.is_at_rest() || agent.paused;
        let detail = agent.note().unwrap_or_else(|| agent.state().to_string());
        json!({ "name": agent.address, "type": role_of(&agent.address), "ok": is_fine, "detail": detail })
    }));
    let started = services.iter().filter(|service| service["ok"] == true).count();
    let summary = json!({ "total": services.len(), "started": started, "failed": services.len() - started });
    output::json(&json!({ "success": success, "services": services, "summary": summary }))
}

pub fn down(args: DownArgs, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town_unless_agent_cli()?;
    if args.dry_run {
        return print_what_would_stop(&Context::open(town)?);
    }
    input::outlive_terminal()?;
    let had_daemon = town.daemon_runs();
    let elsewhere =
        Context::open(town.clone()).and_then(|context| fleet::what_runs_on(&context)).unwrap_or_default();
    let ended = control::shut_down(&town, args.force, output::warn)?;
    match (args.quiet, had_daemon, ended) {
        (true, _, _) => {}
        (false, false, 0) => say!("The town is down; nothing was running."),
        (false, _, _) => {
            let processes = text::count(ended + usize::from(had_daemon), "process");
            say!("The town is down: stopped {processes}.");
        }
    }
    elsewhere.iter().filter(|_| !args.quiet).for_each(|line| say!("{line}"));
    Ok(())
}

fn print_what_would_stop(context: &Context) -> Result<()> {
    let daemon = context.town.daemon_state().map(|daemon| ("the daemon".to_owned(), daemon.process));
    let agents = Observer::new(context).without_tmux().everyone()?;
    let agents =
        agents.iter().filter_map(|agent| Some((agent.address.clone(), agent.living_run()?.location.process)));
    let server = context.town.tmux().server().map(|server| ("the tmux server".to_owned(), server));
    let running: Vec<_> = daemon.into_iter().chain(agents).chain(server).collect();
    if running.is_empty() {
        say!("Nothing is running.");
    }
    for (name, process) in running {
        say!("Would stop {name} (pid {}).", process.pid);
    }
    fleet::what_runs_on(context)?.iter().for_each(|line| say!("{line}"));
    Ok(())
}
