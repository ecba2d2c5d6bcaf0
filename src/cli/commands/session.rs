//! `gt session`, and the commands that start, stop and restart one agent.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use chrono::{DateTime, Utc};
use clap::{Args, Subcommand};

use super::agent_list::{self, ListArgs};
use super::terminal::{self, PeekArgs};
use crate::address;
use crate::agent::lifecycle::manual::{self, NextConversation};
use crate::agent::lifecycle::{leftovers, resume, supervise};
use crate::agent::model::caller::Caller;
use crate::agent::model::record::{EndCause, Intent, RequestKind};
use crate::agent::model::{conversation, lock, lookup, requests};
use crate::agent::observe::observer::Observer;
use crate::cli::input::{self, AgentArg, Json};
use crate::cli::output::say;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::store::WriteOutcome;

/// The subcommands of `gt session`.
#[derive(Subcommand)]
pub enum SessionCommand {
    /// List the agents, with their sessions and states
    List(ListArgs),
    /// Show one agent's session and state
    Status {
        #[command(flatten)]
        target: AgentArg,
        #[command(flatten)]
        format: Json,
    },
    #[command(flatten)]
    Control(ControlCommand),
    /// Kill an agent at once; the daemon then starts it again
    Kill(AgentArg),
    /// Open an agent's terminal (press Ctrl-b d to leave it)
    ///
    /// Inside another tmux, press the prefix key twice.
    #[command(alias = "at")]
    Attach(AgentArg),
    /// Print an agent's latest output
    Capture(PeekArgs),
}

/// The commands that start and stop one agent. Each works after `gt`, `gt agent` and `gt session`.
#[derive(Subcommand)]
pub enum ControlCommand {
    /// Start one agent (`gt up` starts the whole town)
    ///
    /// This works even if you stopped the agent, or if gt has suspended its restarts after repeated crashes. Exits 1
    /// if the agent is already running.
    #[command(arg_required_else_help = true)]
    Start(AgentArg),
    /// Stop one agent until you start it again (`gt down` stops all)
    ///
    /// The agent stays stopped through `gt down` and `gt up`.
    #[command(arg_required_else_help = true)]
    Stop {
        #[command(flatten)]
        target: AgentArg,
        #[command(flatten)]
        force: Force,
    },
    /// Restart one agent, in a new conversation unless you pass --resume
    #[command(arg_required_else_help = true)]
    Restart {
        #[command(flatten)]
        target: AgentArg,
        /// Keep the agent CLI's current conversation
        #[arg(long)]
        resume: bool,
        /// Return to one of the agent's earlier conversations; `gt events` shows their ids
        #[arg(long, value_name = "ID", conflicts_with = "resume")]
        conversation: Option<String>,
        #[command(flatten)]
        force: Force,
    },
}

/// The `--force` flag of the commands that stop an agent.
#[derive(Args)]
pub struct Force {
    /// Kill at once, instead of allowing 3 seconds to exit after SIGTERM
    #[arg(short, long)]
    force: bool,
}

impl Force {
    /// Returns how long the agent's processes get to exit before they are killed.
    fn grace(&self) -> Duration {
        if self.force { Duration::ZERO } else { leftovers::GRACE }
    }
}

pub fn run(command: SessionCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        SessionCommand::List(args) => agent_list::list(args, town_arg),
        SessionCommand::Status { target, format } => {
            agent_list::status(&town_arg.context()?, &target.agent, format.json)
        }
        SessionCommand::Control(command) => control(command, town_arg),
        SessionCommand::Kill(target) => kill(town_arg, &target.agent),
        SessionCommand::Attach(target) => terminal::attach(&town_arg.context()?, &target.agent),
        SessionCommand::Capture(args) => terminal::peek(args, town_arg),
    }
}

/// Runs `start`, `stop` or `restart` for one agent.
pub fn control(command: ControlCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        ControlCommand::Start(target) => start(town_arg, &target.agent),
        ControlCommand::Stop { target, force } => stop(town_arg, &target.agent, force),
        ControlCommand::Restart { target, force, resume, conversation } => {
            let next = conversation.as_deref().map_or(
                if resume { NextConversation::Same } else { NextConversation::New },
                NextConversation::Earlier,
            );
            restart(town_arg, &target.agent, force, next)
        }
    }
}

/// The agent that a command starts or ends, with the open town and the command's caller.
struct ControlTarget {
    context: Context,
    caller: Caller,
    address: String,
}

/// The process that carries out a stop or a restart.
#[derive(PartialEq)]
enum HandledBy {
    /// The daemon, with which a request has been filed.
    Daemon,
    /// This `gt` process, which has yet to act.
    ThisProcess,
}

/// Opens the town and finds the agent, which must not be an adopted one. From here on, the command survives the closing
/// of its terminal.
fn open_target(town_arg: &TownArg, given: &str) -> Result<ControlTarget> {
    let (context, caller) = town_arg.context_and_caller()?;
    let address = lookup::agent(&context, given)?;
    lock::check_not_adopted(&context, &address)?;
    input::outlive_terminal()?;
    Ok(ControlTarget { context, caller, address })
}

/// Starts an agent. If the caller is itself an agent, this only files a request, which respects stops, crash-loop
/// holds and pauses.
pub fn start(town_arg: &TownArg, given: &str) -> Result<()> {
    let ControlTarget { context, caller, address } = open_target(town_arg, given)?;
    let locked = lock::acquire(&context, &address)?;
    let agent = Observer::new(&context).at(&address)?;
    if let Some(run) = agent.living_run() {
        bail!(
            "{address} is already running (pid {}); `gt {}` restarts it",
            run.location.process.pid,
            agent.restart_command()
        );
    }
    if caller.is_person() {
        let began = Utc::now();
        say!(
            "Started {address} (pid {}).",
            manual::restart(&locked, &caller.address, leftovers::GRACE, NextConversation::Same)?
                .location
                .process
                .pid
        );
        return print_conversations_left(&context, &address, began);
    }
    ensure!(
        locked.record()?.intent == Intent::Run,
        "{address} was stopped, and only a person may start it again"
    );
    requests::file(
        &context,
        &address,
        RequestKind::Spawn,
        &format!("{} asked for it", caller.address),
        None,
    )?;
    drop(locked);
    supervise::soon(&context, &address)?;
    say!("Asked for {address} to be started.");
    Ok(())
}

pub fn stop(town_arg: &TownArg, given: &str, force: Force) -> Result<()> {
    let ControlTarget { context, caller, address } = open_target(town_arg, given)?;
    if delegate_if_self(&context, &caller, &address, RequestKind::Shutdown)? == HandledBy::Daemon {
        return Ok(());
    }
    let locked = lock::acquire(&context, &address)?;
    // An agent between two restarts is not running, but there is still something to stop.
    let will_be_restarted = context.town.daemon_runs() && locked.record()?.intent == Intent::Run;
    let was_running = locked.living_run()?.is_some();
    manual::stop(&locked, &caller.address, force.grace())?;
    ensure!(
        was_running || will_be_restarted,
        "{address} was not running; it stays stopped until `gt start {address}`"
    );
    let or_up = if address == address::DEACON { " or `gt up`" } else { "" };
    say!("Stopped {address}. It stays stopped until `gt start {address}`{or_up}.");
    Ok(())
}

pub fn restart(town_arg: &TownArg, given: &str, force: Force, next: NextConversation) -> Result<()> {
    let ControlTarget { context, caller, address } = open_target(town_arg, given)?;
    ensure!(
        caller.is_person() || !matches!(next, NextConversation::Earlier(_)),
        "only a person may choose an agent's conversation"
    );
    if delegate_if_self(&context, &caller, &address, RequestKind::Replace)? == HandledBy::Daemon {
        return Ok(());
    }
    let locked = lock::acquire(&context, &address)?;
    ensure!(
        caller.is_person() || locked.living_run()?.is_some(),
        "{address} is not running; ask for it with `gt start {address}`"
    );
    if matches!(next, NextConversation::Same) {
        resume::check_may_resume(&locked)?;
    }
    let began = Utc::now();
    let run = manual::restart(&locked, &caller.address, force.grace(), next);
    run.iter().for_each(|run| say!("Restarted {address} (pid {}).", run.location.process.pid));
    print_conversations_left(&context, &address, began).and(run.map(drop))
}

/// Prints each conversation that the agent has left since `began`, with the command that reopens it.
pub fn print_conversations_left(context: &Context, address: &str, began: DateTime<Utc>) -> Result<()> {
    for event in context.store.events_since(Some(address), began, 100)? {
        if event.kind == conversation::LEFT {
            say!("{}", event.reason);
        }
    }
    Ok(())
}

/// Asks the daemon to stop or restart the agent if the caller is that agent itself. Otherwise, checks that the caller
/// may end the agent.
fn delegate_if_self(
    context: &Context,
    caller: &Caller,
    address: &str,
    kind: RequestKind,
) -> Result<HandledBy> {
    if caller.address != address {
        return caller.check_may_end(&context.town, address).map(|()| HandledBy::ThisProcess);
    }
    let verb = if kind == RequestKind::Shutdown { "stop" } else { "restart" };
    let outcome =
        requests::file(context, address, kind, &format!("it asked to {verb}"), caller.run.as_ref())?;
    ensure!(outcome == WriteOutcome::Applied, "this run of {address} is over or about to stop");
    let when = if context.town.daemon_pipe().wake() { "" } else { ", once one is running" };
    say!("The daemon will {verb} {address}{when}.");
    Ok(HandledBy::Daemon)
}

fn kill(town_arg: &TownArg, given: &str) -> Result<()> {
    let ControlTarget { context, caller, address } = open_target(town_arg, given)?;
    caller.check_may_end(&context.town, &address)?;
    let locked = lock::acquire(&context, &address)?;
    let was_running = locked.living_run()?.is_some();
    manual::kill(&locked, EndCause::Asked, &format!("killed by {}", caller.address))?;
    match (was_running, context.town.daemon_runs() && !Observer::new(&context).at(&address)?.paused) {
        (true, true) => {
            say!("Killed {address}. The daemon starts it again; `gt stop {address}` would keep it stopped.")
        }
        (true, false) => say!("Killed {address}."),
        (false, _) => say!("{address} is not running; there was nothing to kill."),
    }
    Ok(())
}
