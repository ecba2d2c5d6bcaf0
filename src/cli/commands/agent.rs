//! `gt agent`, which adds, adopts and removes agents.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use chrono::Utc;
use clap::{Args, Subcommand};

use super::agent_list::{self, ListArgs};
use super::session;
use crate::address::{self, DEACON};
use crate::agent::lifecycle::{adopt, leftovers, stop};
use crate::agent::model::caller::Caller;
use crate::agent::model::record::{EndCause, Phase};
use crate::agent::model::{conversation, lock, lookup};
use crate::agent::observe::observer::Observer;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::cli::{chain, input};
use crate::context::Context;
use crate::os::clock;
use crate::runtime::Runtime;
use crate::runtime::state::State;
use crate::town::config::AdoptedPane;
use crate::town::config::edit::{self, NewAgent};

/// How long `gt agent add` waits for the daemon to start the new agent.
const STARTS_WITHIN: Duration = Duration::from_secs(10);
/// How long `gt agent add` waits for an agent CLI to load. The wait only lets it mention a question that the CLI asks
/// at startup.
const LOADS_WITHIN: Duration = Duration::from_secs(3);

/// The subcommands of `gt agent`.
#[derive(Subcommand)]
pub enum AgentCommand {
    /// List the agents and their states
    #[command(alias = "ls")]
    List(ListArgs),
    /// Add an agent to the town
    ///
    /// Pass --runtime for an agent CLI such as Claude Code, or put any other program after `--`. The agent is written
    /// to town.toml, and the town is created if needed. If the town is running, the agent starts at once.
    Add(AddArgs),
    /// Watch an agent CLI that already runs in your own tmux
    ///
    /// An adopted agent is never killed by gt. Run this again to move the name to another pane.
    Adopt(AdoptArgs),
    /// Stop an agent and remove it from the town
    ///
    /// The agent's folder, mail and events are kept. An adopted agent keeps running.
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

/// The arguments of `gt agent add`.
#[derive(Args)]
pub struct AddArgs {
    /// A name for the agent, made of letters, digits, `_` and `-`
    name: String,
    /// The agent CLI to run: claude, codex, gemini, or one defined in the town's runtimes/ folder
    #[arg(long)]
    runtime: Option<String>,
    /// The agent's working folder [default: agents/NAME in the town]
    #[arg(long)]
    dir: Option<String>,
    /// The agent's first prompt; a plain command receives it in $GT_PROMPT
    #[arg(long, allow_hyphen_values = true)]
    prompt: Option<String>,
    /// Answer yes when the agent CLI asks whether to trust the folder
    #[arg(long, requires = "runtime")]
    trust_folder: bool,
    /// Also start the town, if it is not running
    #[arg(long)]
    up: bool,
    /// The program to run and its arguments, which do not pass through a shell
    #[arg(last = true, required_unless_present = "runtime")]
    command: Vec<String>,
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
        AgentCommand::Add(args) => add(args, town_arg),
        AgentCommand::Adopt(args) => adopt(args, town_arg),
        AgentCommand::Remove { name, yes } => remove(&name, yes, town_arg),
    }
}

fn add(args: AddArgs, town_arg: &TownArg) -> Result<()> {
    let AddArgs { name, runtime, dir, prompt, trust_folder, up, mut command } = args;
    // Make paths absolute. On the command line they are relative to the current folder, but town.toml is read from
    // elsewhere.
    let dir = dir.map(|dir| if dir.starts_with('~') { Ok(dir) } else { absolute(&dir) }).transpose()?;
    if let Some(program) = command
        .first_mut()
        .filter(|program| dir.is_none() && program.contains('/') && !program.starts_with('~'))
    {
        *program = absolute(program)?;
    }
    let town = chain::open_or_create_town(town_arg)?;
    runtime.as_ref().map(|name| Runtime::load(Some(&town), name)).transpose()?;
    edit::add_agent(&town, &name, NewAgent { runtime, dir, prompt, command, trust_folder, adopt: None })?;
    if up {
        chain::start_chain(&town, false)?;
    }

    let context = Context::open(town)?;
    if !context.town.daemon_pipe().wake() {
        say!("Added {name}. `gt up` starts it.");
        return Ok(());
    }
    let observe = || Observer::new(&context).without_tmux().at(&name);
    clock::wait_until(STARTS_WITHIN, || {
        observe().is_ok_and(|agent| {
            agent.paused
                || agent.is_between_turns()
                || !matches!(agent.record.phase, Phase::New | Phase::Launching(_))
        })
    });
    let observe_with_screen = || Observer::new(&context).one_with_screen(&name);
    clock::wait_until(LOADS_WITHIN, || {
        !observe_with_screen()
            .is_ok_and(|agent| agent.as_cli_snapshot().is_some() && agent.state() == State::Starting)
    });
    let agent = observe_with_screen()?;
    match (agent.living_run(), agent.note()) {
        (Some(_), _) if agent.state().is_waiting() => {
            say!(
                "Added {name}, which is waiting ({}). `gt attach {name}` opens its terminal so that you can respond.",
                agent.state()
            );
        }
        (Some(run), _) => say!(
            "Added {name}, which is running (pid {}). `gt peek {name}` shows its output.",
            run.location.process.pid
        ),
        (None, _) if agent.paused => say!("Added {name}. It starts when the town resumes."),
        (None, note) => {
            say!("Added {name}.");
            output::warn(&format!("{name} {}", note.unwrap_or("is not running yet".into())));
        }
    }
    Ok(())
}

fn adopt(args: AdoptArgs, town_arg: &TownArg) -> Result<()> {
    let AdoptArgs { name, pane, socket, runtime, up } = args;
    let socket = absolute(&socket.unwrap_or_else(adopt::default_socket).to_string_lossy())?;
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

fn absolute(path: &str) -> Result<String> {
    let absolute = std::path::absolute(path).with_context(|| format!("{path:?} is not a path"))?;
    absolute.into_os_string().into_string().ok().context("the current folder's path is not valid UTF-8")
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
    let adopted_note = if locked.check_not_adopted().is_ok() { "" } else { " It runs on in its pane." };
    edit::remove_agent(&context.town, &name)?;
    stop::end_run(&locked, EndCause::Asked, &format!("removed by {}", caller.address), leftovers::GRACE)?;
    // Reload the config, which no longer has the agent. The command for reopening the conversation is derived from
    // it.
    conversation::forget(&Context::open(context.town.clone())?, &name, "it was removed")?;
    stop::forget_agent(&locked)?;
    locked.notify_daemon();
    say!("Removed {name}.{adopted_note}");
    session::print_conversations_left(&context, &name, began)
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
