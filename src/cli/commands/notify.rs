//! `gt notify`, which tries the channels that alerts are sent through.

use anyhow::Result;
use clap::Subcommand;

use crate::cli::input::Json;
use crate::cli::output::{self, ExitStatus};
use crate::cli::table::{self, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::notify::channels::DESKTOP_CAVEAT;
use crate::notify::health::{self, ChannelTest};
use crate::overview::Tone;
use crate::town::config::Config;

#[derive(Subcommand)]
pub enum NotifyCommand {
    /// Send a test message through every channel, and say what happened
    ///
    /// Exits 1 if a channel fails, or if there is none.
    Test(Json),
}

pub fn run(NotifyCommand::Test(format): NotifyCommand, town_arg: &TownArg) -> Result<ExitStatus> {
    let town = town_arg.town()?;
    // An invalid town.toml is an error here, since a test of the last good settings would say nothing about the edit.
    let config = Config::read(&town)?;
    let tests = health::test_channels(&Context::with_config(town, config.into())?)?;
    if format.json {
        output::json(&tests)?;
    } else if !tests.is_empty() {
        table::print(&["CHANNEL", "RESULT", ""], tests.iter().map(row));
    }
    if tests.is_empty() {
        output::print_to_stderr(
            "error",
            "no channel is switched on; add a [[notify.channels]] table to town.toml",
        );
    } else if tests.iter().any(|test| test.kind == "desktop" && !test.ok) && !format.json {
        output::print_to_stderr("tip", "on a machine with no desktop, set desktop = false under [notify]");
    } else if let Some(caveat) = DESKTOP_CAVEAT.filter(|_| tests.iter().any(|test| test.kind == "desktop")) {
        output::print_to_stderr("tip", caveat);
    }
    Ok(u8::from(tests.is_empty() || tests.iter().any(|test| !test.ok)))
}

fn row(ChannelTest { name, error, .. }: &ChannelTest) -> Vec<table::Cell> {
    match error {
        Some(error) => vec![cell(name), toned("failed", Tone::Bad), cell(error)],
        None if name == "desktop" && DESKTOP_CAVEAT.is_some() => {
            vec![cell(name), toned("unconfirmed", Tone::Doubtful), cell("did you see it?")]
        }
        None => vec![cell(name), toned("sent", Tone::Good), cell("")],
    }
}
