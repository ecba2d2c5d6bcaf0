//! `gt agent`, which adds, adopts and removes agents.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use chrono::Utc;
use clap::{Args, Subcommand};

use super::agent_add::{self, AddArgs};
use super::agent_list::{self, ListArgs};
use super::session;
use crate::address::{self, DEACON};
use crate::agent::lifecycle::{adopt, leftovers, stop};
use crate::agent::model::caller::Caller;
use crate::agent::model::definition::Definition;
use crate::agent::model::record::EndCause;
use crate::agent::model::{conversation, lock, lookup, nudge};
use crate::agent::observe::observer::Observer;
use crate::cli::output::say;
use crate::cli::town_arg::TownArg;
use crate::cli::{chain, input};
use crate::context::Context;
use crate::runtime::state::State;
use crate::town::config::AdoptedPane;
use crate::town::config::edit;
use crate::worker::git::agent_worktree::AgentWorktree;
use crate::{mail, task};

/// The subcommands of `gt agent`.
#[derive(Subcommand)]
pub enum AgentCommand {
    /// List the agents and their states
    #[command(alias = "ls")]
    List(ListArgs),
    /// Add an agent to the town
    ///
    /// Pass --runtime for an agent CLI such as Claude Code, with any flags for it after `--`, or put any other program
    /// there. The agent is written to town.toml with this shell's PATH, and the town is created if needed. If the town
    /// is running, the agent starts at once.
    Add(AddArgs),
    /// Watch an agent CLI that already runs in your own tmux
    ///
    /// An adopted agent is never killed by gt. Run this again to move the name to another pane.
    Adopt(AdoptArgs),
    /// Stop an agent and remove it from the town
    ///
    /// The agent's folder, mail and events are kept. So is its worktree, if that has any work in it. An
    /// adopted agent keeps running.
    Remove {
        /// The agent's name
        name: String,
        /// Do not ask for confirmation, even if the agent is busy
        #[arg(short, long)]
        yes: bool,
    },
    #[command(flatten)]
    Control(session::ControlCommand),
}

/// The arguments of `gt agent adopt`.
#[derive(Args)]
pub struct AdoptArgs {
    /// A name for the agent, made of letters, digits, `_` and `-`
    name: String,
    /// The id of the tmux pane that the agent CLI runs in, such as %3
    #[arg(long, value_name = "ID")]
    pane: String,
    /// The socket of your tmux server [default: the one that `tmux` would use]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The agent CLI that runs in the pane [default: detected from the pane's processes]
    #[arg(long)]
    runtime: Option<String>,
    /// Also start the town, if it is not running
    #[arg(long)]
    up: bool,
}

pub fn run(command: AgentCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        AgentCommand::List(args) => agent_list::list(args, town_arg),
        AgentCommand::Control(command) => session::control(command, town_arg),
        AgentCommand::Add(args) => agent_add::run(args, town_arg),
        AgentCommand::Adopt(args) => adopt(args, town_arg),
        AgentCommand::Remove { name, yes } => remove(&name, yes, town_arg),
    }
}

fn adopt(args: AdoptArgs, town_arg: &TownArg) -> Result<()> {
    let AdoptArgs { name, pane, socket, runtime, up } = args;
    let socket = input::absolute(&socket.unwrap_or_else(adopt::default_socket).to_string_lossy())?;
    let pane = if pane.parse::<u32>().is_ok() { format!("%{pane}") } else { pane };
    let context = Context::open(chain::open_or_create_town(town_arg)?)?;
    // A model may not adopt a pane, because an adopted pane can be read and typed into.
    Caller::find(&context.town).check_not_agent_cli(&context.town)?;
    let runtime = adopt::adopt(&context, &name, AdoptedPane { socket, pane: pane.clone() }, runtime)?;
    if up {
        chain::start_chain(&context.town, false)?;
    }
    let state = Observer::new(&Context::open(context.town.clone())?).one_with_screen(&name)?.state();
    let caveat = if context.town.daemon_runs() { "" } else { " `gt up` starts watching it." };
    say!("Adopted {runtime} in pane {pane} as {name}, which {}.{caveat}", state.as_predicate());
    Ok(())
}

fn remove(given: &str, is_confirmed: bool, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let name = lookup::agent(&context, given)?;
    ensure!(
        name != DEACON,
        "the Deacon is part of gt itself and cannot be removed; `gt deacon stop` stops it"
    );
    ensure!(address::as_worker(&name).is_none(), "{name} is a worker; `gt worker cancel {name}` ends it");
    caller.check_may_end(&context.town, &name)?;
    if !is_confirmed && caller.is_person() && std::io::stdin().is_terminal() {
        confirm_removal(&context, &name)?;
    }
    input::outlive_terminal()?;
    let locked = lock::acquire(&context, &name)?;
    let began = Utc::now();
    let adopted_note = if locked.check_not_adopted().is_ok() { "" } else { " Its pane is left as it is." };
    edit::remove_agent(&context.town, &name)?;
    stop::end_run(&locked, EndCause::Asked, &format!("removed by {}", caller.address), leftovers::GRACE)?;
    // Reload the config, which no longer has the agent. The command for reopening the conversation is derived from
    // it.
    let reloaded = Context::open(context.town.clone())?;
    conversation::forget(&reloaded, &name, "it was removed")?;
    task::patrol::cancel_orphans(&reloaded)?;
    stop::forget_agent(&locked)?;
    let withdrawn = nudge::withdraw_all(&context, &name)?;
    locked.notify_daemon();
    say!("Removed {name}.{adopted_note}");
    withdrawn
        .into_iter()
        .for_each(|id| say!("A nudge had not been typed yet: gt mail read {}", mail::id_text(id)));
    let printed = session::print_conversations_left(&context, &name, began);
    remove_worktree(&context, &name);
    printed
}

/// Removes the worktree that `gt agent add --worktree` made for the agent, or says why it is kept.
fn remove_worktree(Context { town, config, .. }: &Context, name: &str) {
    let worktree = AgentWorktree::of(town, name);
    let is_inside = |agent: &&String| {
        Definition::find(town, config, agent).is_some_and(|it| it.dir.starts_with(worktree.path()))
    };
    let (own, others): (Vec<_>, Vec<_>) =
        config.agents.keys().filter(is_inside).partition(|agent| *agent == name);
    let (path, branch) = (worktree.path().display(), &worktree.branch);
    let removed = match others.first() {
        _ if own.is_empty() => return,
        _ if !worktree.path().exists() => {
            return say!("Its worktree is gone, but the branch {branch} was left as it is.");
        }
        Some(other) => Err(anyhow::anyhow!("{other} works in it")),
        None => worktree.remove_unless_it_has_work(),
    };
    match removed {
        Ok(()) => say!(
            "Removed its worktree and the branch {branch}, which had no work of their own. `gt agent add {name} --worktree` \
             makes them again."
        ),
        Err(why) => say!(
            "Kept its worktree {path} and the branch {branch}: {why:#}. Copy or merge what you need before you run \
             `git worktree remove`, which may discard it without asking."
        ),
    }
}

/// Asks the user to confirm the removal, unless it would interrupt no work.
fn confirm_removal(context: &Context, name: &str) -> Result<()> {
    let agent = Observer::new(context).one_with_screen(name)?;
    let state = agent.state();
    if agent.is_adopted() || agent.pid().is_none() || state == State::Idle {
        return Ok(());
    }
    let answer =
        input::ask(&format!("{name} is running, and its state is {state}. End it and remove it? [y/N]"))?;
    ensure!(input::is_yes(&answer), "nothing was changed");
    Ok(())
}
