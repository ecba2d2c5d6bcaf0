//! `gt status`.

mod page;
mod screen_size;

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use self::page::StatusPage;
use self::screen_size::ScreenSize;
use super::agent_list;
use super::input::Json;
use super::output::{self, say};
use super::rig::{self, RigCommand};
use super::town_arg::TownArg;
use crate::agent::model::lookup;
use crate::agent::observe::observer::Observer;
use crate::context::Context;
use crate::overview::{Overview, Tone};
use crate::rig::Rig;
use crate::text;

const HOME: &str = "\x1b[H";
const ERASE_LINE: &str = "\x1b[2K";
const ERASE_BELOW: &str = "\x1b[J";

#[derive(Args)]
pub struct StatusArgs {
    /// Show only this agent, or this rig
    #[arg(conflicts_with = "watch")]
    name: Option<String>,
    /// Keep it up to date
    #[arg(short, long)]
    watch: bool,
    /// Seconds between updates, with --watch
    #[arg(short = 'n', long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    interval: u32,
    /// List everything, even if that takes more than one screen
    #[arg(short, long)]
    all: bool,
    /// As --all, and show where the town's socket and log are
    #[arg(short, long)]
    verbose: bool,
    /// Gas Town's flag; status is always fast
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
    let mut lines = take(&args, town_arg)?;
    loop {
        if redraws {
            // Over the last one, since clearing the screen first would flicker.
            output::raw_line(format!(
                "{HOME}{ERASE_LINE}{}{ERASE_BELOW}",
                lines.join(&format!("\n{ERASE_LINE}"))
            ));
        } else {
            output::raw_line(lines.join("\n"));
        }
        if !args.watch || output::is_closed() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(args.interval.into()));
        lines = match take(&args, town_arg) {
            // A watch outlasts a locked database and a slip in the config.
            Err(error) if redraws => {
                vec![output::paint(&text::one_line(&format!("error: {error:#}")), Tone::Bad)]
            }
            taken => taken?,
        };
    }
}

/// Shows the agent or the rig of that name. If there are both, it shows the agent.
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
        say!("\n`gt inspect {name}` shows the evidence for this state.{about_rig}");
    }
    Ok(())
}

fn take(args: &StatusArgs, town_arg: &TownArg) -> Result<Vec<String>> {
    let context = town_arg.context()?;
    let overview = Overview::take(&context, &Observer::new(&context))?;
    if args.format.json {
        return Ok(vec![serde_json::to_string_pretty(&overview.to_json())?]);
    }
    let room = if args.all || args.verbose { ScreenSize::ENDLESS } else { ScreenSize::of_screen() };
    let mut lines = StatusPage { overview: &overview, room }.lines();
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

pub fn print(context: &Context) -> Result<()> {
    let overview = Overview::take(context, &Observer::new(context))?;
    StatusPage { overview: &overview, room: ScreenSize::of_screen() }
        .lines()
        .into_iter()
        .for_each(output::raw_line);
    Ok(())
}
