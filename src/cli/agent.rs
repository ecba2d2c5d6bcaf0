//! `gt agent`.

use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand};

use super::Place;
use super::output::{self, say};
use crate::agent::address::{self, DEACON};
use crate::agent::observe::Look;
use crate::agent::record::{Cause, Phase};
use crate::agent::{leftovers, lifecycle};
use crate::context::Context;
use crate::host::clock;
use crate::town::Town;
use crate::town::config::edit::{self, NewAgent};

const STARTS_WITHIN: Duration = Duration::from_secs(10);

#[derive(Subcommand)]
pub enum AgentCommand {
    /// Add an agent; a running daemon starts it
    #[command(after_help = "Example:\n  gt agent add web --dir ~/src/shop -- npm run dev")]
    Add(Add),
    /// Stop an agent and remove it; its folder and mail stay
    Remove { name: String },
}

#[derive(Args)]
pub struct Add {
    /// Letters, digits, `_` and `-`
    name: String,
    /// The agent CLI to run
    #[arg(long, value_parser = ["claude", "codex", "gemini"])]
    runtime: Option<String>,
    /// The folder to run in [default: agents/NAME in the town]
    #[arg(long)]
    dir: Option<String>,
    /// The first prompt; a plain command finds it in $GT_PROMPT
    #[arg(long, allow_hyphen_values = true)]
    prompt: Option<String>,
    /// The program and its arguments, which no shell reads
    #[arg(last = true, required_unless_present = "runtime")]
    command: Vec<String>,
}

pub fn run(command: AgentCommand, place: &Place) -> Result<()> {
    match command {
        AgentCommand::Add(args) => add(args, place),
        AgentCommand::Remove { name } => remove(&name, place),
    }
}

fn add(args: Add, place: &Place) -> Result<()> {
    let Add { name, runtime, dir, prompt, mut command } = args;
    // Paths on the command line are meant from here, but town.toml is read from elsewhere.
    let dir = dir.map(|dir| if dir.starts_with('~') { Ok(dir) } else { absolute(&dir) }).transpose()?;
    if let Some(program) = command
        .first_mut()
        .filter(|program| dir.is_none() && program.contains('/') && !program.starts_with('~'))
    {
        *program = absolute(program)?;
    }
    let (town, is_new) = Town::create(&place.root()?)?;
    if is_new {
        say!("Made a town at {}.", town.root().display());
    }
    edit::add_agent(&town, &name, NewAgent { runtime, dir, prompt, command })?;

    let context = Context::open(town)?;
    if !context.town.daemon_bell().ring() {
        say!("Added {name}. `gt up` starts it.");
        return Ok(());
    }
    let look = || Look::new(&context).without_tmux().at(&name);
    clock::wait_until(STARTS_WITHIN, || {
        look().is_ok_and(|agent| {
            agent.paused || !matches!(agent.record.phase, Phase::New | Phase::Launching(_))
        })
    });
    let agent = look()?;
    match (agent.living_run(), agent.note()) {
        (Some(run), _) => say!(
            "Added {name}, which is running (pid {}). `gt peek {name}` shows its output.",
            run.seat.process.pid
        ),
        (None, _) if agent.paused => say!("Added {name}. It starts when the town resumes."),
        (None, note) => {
            say!("Added {name}.");
            output::complain("warning", &format!("{name} {}", note.unwrap_or("is not running yet".into())));
        }
    }
    Ok(())
}

fn absolute(path: &str) -> Result<String> {
    let absolute = std::path::absolute(path).with_context(|| format!("{path:?} is not a path"))?;
    absolute.into_os_string().into_string().ok().context("the current folder's path is not valid UTF-8")
}

fn remove(given: &str, place: &Place) -> Result<()> {
    let (context, caller) = place.context_and_caller()?;
    let name = address::agent(&context.config, given)?;
    ensure!(
        name != DEACON,
        "the Deacon is part of the chain and cannot be removed; `gt deacon stop` stops it"
    );
    caller.check_may_end(&context.town, &name)?;
    super::outlive_terminal()?;
    let held = lifecycle::hold(&context, &name)?;
    edit::remove_agent(&context.town, &name)?;
    held.end(Cause::Asked, &format!("removed by {}", caller.address), leftovers::GRACE)?;
    held.forget()?;
    held.tell_daemon();
    say!("Removed {name}.");
    Ok(())
}
