//! `gt status`, which shows the town's current state on one screen.

mod page;
mod screen_size;

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use self::page::StatusPage;
use self::screen_size::ScreenSize;
use super::agent_list;
use super::rig::{self, RigCommand};
use crate::agent::model::lookup;
use crate::agent::observe::observer::Observer;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::overview::{Overview, Tone};
use crate::rig::Rig;
use crate::text;

/// The terminal escape sequence that moves the cursor to the top left corner.
const CURSOR_HOME: &str = "\x1b[H";
const ERASE_LINE: &str = "\x1b[2K";
const ERASE_BELOW: &str = "\x1b[J";

/// The arguments of `gt status`.
#[derive(Args)]
pub struct StatusArgs {
    /// Show only this agent or this rig (repository)
    #[arg(conflicts_with = "watch")]
    name: Option<String>,
    /// Keep the output up to date until you press Ctrl-C
    #[arg(short, long)]
    watch: bool,
    /// With --watch: the number of seconds between updates
    #[arg(short = 'n', long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    interval: u32,
    /// List everything, even if that takes more than one screen
    #[arg(short, long)]
    all: bool,
    /// Like --all, and also show the paths of the tmux socket and the daemon's log
    #[arg(short, long)]
    verbose: bool,
    /// Accepted for compatibility with Gas Town, but ignored because gt's status is always fast
    #[arg(long, hide = true)]
    fast: bool,
    #[command(flatten)]
    format: Json,
}

pub fn run(args: StatusArgs, town_arg: &TownArg) -> Result<()> {
    if let Some(name) = &args.name {
        return show_one(name, args.format, town_arg);
    }
    let redraws = args.watch && !args.format.json && std::io::stdout().is_terminal();
    let mut lines = render(&args, town_arg)?;
    loop {
        if redraws {
            // Draw over the previous output, because clearing the screen first would flicker.
            output::raw_line(format!(
                "{CURSOR_HOME}{ERASE_LINE}{}{ERASE_BELOW}",
                lines.join(&format!("\n{ERASE_LINE}"))
            ));
        } else {
            output::raw_line(lines.join("\n"));
        }
        if !args.watch || output::is_closed() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(args.interval.into()));
        lines = match render(&args, town_arg) {
            // Show the error and keep watching, so that --watch survives a locked database or a mistake in the
            // config.
            Err(error) if redraws => {
                vec![output::paint(&text::one_line(&format!("error: {error:#}")), Tone::Bad)]
            }
            rendered => rendered?,
        };
    }
}

/// Shows the agent or the rig with this name. If both exist, the agent is shown.
fn show_one(name: &str, format: Json, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    let is_rig = Rig::named(&context.config, name).is_some();
    if is_rig && lookup::agent(&context, name).is_err() {
        return rig::run(RigCommand::Status { rig: Some(name.into()), format }, town_arg).map(drop);
    }
    agent_list::status(&context, name, format.json)?;
    if !format.json {
        let about_rig = if is_rig {
            format!(" `gt rig status {name}` shows the rig of that name.")
        } else {
            String::new()
        };
        say!("\n`gt inspect {name}` shows how gt determined this state.{about_rig}");
    }
    Ok(())
}

/// Observes the town, and returns the lines to print.
fn render(args: &StatusArgs, town_arg: &TownArg) -> Result<Vec<String>> {
    let context = town_arg.context()?;
    let overview = Overview::take(&context, &Observer::new(&context))?;
    if args.format.json {
        return Ok(vec![serde_json::to_string_pretty(&overview.to_json())?]);
    }
    let size = if args.all || args.verbose { ScreenSize::UNLIMITED } else { ScreenSize::of_screen() };
    let mut lines = StatusPage { overview: &overview, size }.lines();
    if args.verbose {
        let socket = context.town.tmux().socket;
        let log = context.town.daemon_log();
        lines.push(text::printable(&format!(
            "\ntmux socket: {}\ndaemon log:  {}",
            socket.display(),
            log.display()
        )));
    }
    Ok(lines)
}

/// Prints the status as `gt status` does without flags.
pub fn print(context: &Context) -> Result<()> {
    let overview = Overview::take(context, &Observer::new(context))?;
    StatusPage { overview: &overview, size: ScreenSize::of_screen() }
        .lines()
        .into_iter()
        .for_each(output::raw_line);
    Ok(())
}
