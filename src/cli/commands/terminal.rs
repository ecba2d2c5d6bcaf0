//! `gt attach` and `gt peek`, which show an agent's terminal.

use std::io::IsTerminal;
use std::os::unix::process::CommandExt;

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use serde_json::json;

use super::session::terminal_of;
use crate::agent::model::lookup;
use crate::agent::observe::cli::Terminal;
use crate::agent::observe::observer::Observer;
use crate::cli::input::{AgentArg, Json};
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::text;

/// The arguments of `gt peek` and `gt session capture`.
#[derive(Args)]
pub struct PeekArgs {
    #[command(flatten)]
    target: AgentArg,
    /// How many lines to print, as an alternative to --lines
    #[arg(conflicts_with = "lines")]
    count: Option<usize>,
    /// How many of the latest lines to print
    #[arg(short = 'n', long, default_value_t = 100)]
    lines: usize,
    #[command(flatten)]
    format: Json,
}

/// Replaces this process with a tmux client that shows the agent's pane. Returns only on failure.
pub fn attach(context: &Context, given: &str) -> Result<()> {
    let address = lookup::agent_or_boot(context, given)?;
    let Terminal { tmux, pane } = terminal_of(context, &address)?;
    ensure!(
        std::io::stdin().is_terminal(),
        "attach needs a terminal; `gt peek {address}` prints the output without one"
    );
    Err(tmux.attach_command(&pane).exec()).context("cannot run tmux")
}

/// Prints an agent's latest output.
pub fn peek(args: PeekArgs, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    let address = lookup::agent_or_boot(&context, &args.target.agent)?;
    let agent = Observer::new(&context).without_tmux().at(&address)?;
    let no_output_error = || {
        format!("{address} has no output to show; `gt events --agent {address}` shows what happened to it")
    };
    let printed = if agent.is_adopted() {
        let Terminal { tmux, pane } = terminal_of(&context, &address)?;
        tmux.history(&pane.id)?
    } else {
        let location = agent.record.location().with_context(no_output_error)?;
        context.backend(location.mode).output(location).with_context(no_output_error)?
    };
    let lines = text::last_lines(&printed, args.count.unwrap_or(args.lines));
    if args.format.json {
        let agent =
            if agent.is_adopted() { Observer::new(&context).one_with_screen(&address)? } else { agent };
        return output::json(&json!({ "agent": address, "running": agent.pid().is_some(), "lines": lines }));
    }
    for line in lines {
        say!("{line}");
    }
    Ok(())
}
