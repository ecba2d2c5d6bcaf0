//! `gt attach` and `gt peek`, which show an agent's terminal.

use std::io::IsTerminal;
use std::os::unix::process::CommandExt;

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;
use serde_json::json;

use crate::address::{OVERSEER, session_of};
use crate::agent::model::definition::Definition;
use crate::agent::model::lookup;
use crate::agent::observe;
use crate::agent::observe::adopted;
use crate::agent::observe::cli::Terminal;
use crate::agent::observe::observer::Observer;
use crate::cli::input::{AgentArg, Json};
use crate::cli::output::{self, say};
use crate::cli::remote;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::fleet::remote_command::{RemoteCommand, RemoteWorker};
use crate::os::{Mode, tmux};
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
    if let Some(RemoteWorker { address, holder }) = RemoteWorker::find(context, given)? {
        bail!(
            "{address} runs on the host {}, so run `gt attach {address}` there; `gt peek {address}` shows its screen here",
            holder.host
        );
    }
    let address = lookup::agent_or_boot(context, given)?;
    let Terminal { tmux, pane } = terminal_of(context, &address)?;
    ensure!(
        std::io::stdin().is_terminal(),
        "attach needs a terminal; `gt peek {address}` prints the output without one"
    );
    let mismatch = tmux.version_mismatch(pane.server_pid);
    if let Some(mismatch) = mismatch.as_ref().filter(|it| it.servers_program.is_none()) {
        let remedy = if tmux.is_ours() { tmux::REPLACE_SERVER } else { "Start your tmux server again." };
        output::warn(&format!("{mismatch}, so tmux may refuse to attach. {remedy}"));
    }
    let program = mismatch.and_then(|it| it.servers_program).unwrap_or(tmux::INSTALLED.into());
    let warnings = tmux.apply_users_settings(&program);
    warnings.iter().for_each(|warning| output::warn(warning));
    if tmux.is_ours() {
        tmux.show_status_line(&context.town.gt_command())?;
    }
    // What was printed is hidden until the person leaves, so the first warning is shown in the status line too.
    Err(tmux.attach_command(&program, &pane, warnings.first().map(String::as_str)).exec())
        .context("cannot run tmux")
}

/// Prints an agent's latest output.
pub fn peek(args: PeekArgs, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    let count = args.count.unwrap_or(args.lines);
    if let Some(worker) = RemoteWorker::find(&context, &args.target.agent)? {
        return remote::run(
            &context,
            &worker,
            RemoteCommand::Peek { lines: count },
            OVERSEER,
            args.format.json,
        );
    }
    let address = lookup::agent_or_boot(&context, &args.target.agent)?;
    let agent = Observer::new(&context).without_tmux().at(&address)?;
    let no_output_error = || {
        format!("{address} has no output to show; `gt events --agent {address}` shows what happened to it")
    };
    let printed = if agent.is_adopted() {
        let Terminal { tmux, pane } = terminal_of(&context, &address)?;
        tmux.history(&pane.id)?
    } else {
        let run = agent.record.latest_run().with_context(no_output_error)?;
        observe::output::printed(&context, run).with_context(no_output_error)?
    };
    let lines = text::last_lines(&printed, count);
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

/// Finds the tmux pane that the agent runs in. Fails if the agent has none.
pub fn terminal_of(context: &Context, address: &str) -> Result<Terminal> {
    let agent = Observer::new(context).without_tmux().at(address)?;
    if let Some(adopted) = agent.definition.as_ref().and_then(Definition::adopted) {
        return adopted::terminal(context, address, adopted);
    }
    ensure!(
        agent.record.location().is_none_or(|location| location.mode == Mode::Normal),
        "{address} has no terminal, as it was started in degraded mode; `gt peek {address}` shows its output"
    );
    let tmux = context.town.tmux();
    let listing = tmux.list()?;
    let own_pane = agent.record.location().and_then(|location| listing.pane_of(location));
    let pane = own_pane.cloned().or_else(|| listing.in_session(&session_of(address)).next().cloned());
    let pane = pane.with_context(|| format!("{address} has no session; `gt start {address}` starts it"))?;
    Ok(Terminal { tmux, pane })
}
