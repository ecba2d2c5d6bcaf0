//! `gt service`.

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use super::input::{self, Json};
use super::output::{self, say};
use super::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::control;
use crate::github::token::Token;
use crate::os::environment::TOKEN_VARIABLES;
use crate::service::{Format, Service};
use crate::store::{Store, backups};
use crate::town::Town;
use crate::town::config::Config;

const NO_LINGERING: &str = "Lingering is off, so the town stops when you log out, and does not start at boot. \
                            `loginctl enable-linger` turns it on.";

#[derive(Subcommand)]
pub enum ServiceCommand {
    /// Show the service's file, ask, then write, enable and start it
    Install {
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
        #[command(flatten)]
        kind: ManagerArg,
    },
    /// Stop and remove the service; the agents run on
    Uninstall {
        /// It never asks; this is for symmetry with install
        #[arg(short, long, hide = true)]
        yes: bool,
    },
    /// Say whether it is installed, enabled and running
    Status(Json),
    /// Print the file that install would write, and change nothing
    Print {
        #[command(flatten)]
        kind: ManagerArg,
        #[command(flatten)]
        output: Json,
    },
}

#[derive(Args)]
pub struct ManagerArg {
    /// The service manager
    #[arg(long, default_value_t = Format::NATIVE)]
    format: Format,
}

pub fn run(command: ServiceCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        ServiceCommand::Install { yes, kind } => install(&town_arg.town_unless_model()?, kind.format, yes),
        ServiceCommand::Uninstall { yes: _ } => uninstall(&town_arg.town_unless_model()?),
        ServiceCommand::Status(format) => status(&town_arg.town()?, format.json),
        ServiceCommand::Print { kind, output } => {
            print(&Service::of(&town_arg.town()?, kind.format)?, output.json)
        }
    }
}

fn print(service: &Service, as_json: bool) -> Result<()> {
    let Service { format, name, path, .. } = service;
    let content = service.render()?;
    if as_json {
        return output::json(&json!({ "format": format, "name": name, "path": path, "content": content }));
    }
    say!("{}", content.trim_end());
    Ok(())
}

fn install(town: &Town, format: Format, is_agreed: bool) -> Result<()> {
    // A daemon that cannot start would only say so in its manager's log.
    backups::check_database(town)?;
    let context = Context::with_config(town.clone(), Config::read(town)?.into())?;
    if let Some(other) = Service::installed(town) {
        ensure!(
            other.format == format,
            "the town has a {} service; `gt service uninstall` first",
            other.format
        );
    }
    let service = Service::of(town, format)?;
    let content = service.render()?;
    let path = service.path.display();
    say!("{content}");
    if !is_agreed {
        let verb = if service.path.exists() { "Replace" } else { "Write" };
        let answer = input::ask(&format!("{verb} {path}, enable it, and start the town with it? [y/N]"))?;
        ensure!(input::is_yes(&answer), "nothing was changed; --yes installs it without asking");
    }
    service.install(&content)?;
    context.store.record("service.installed", None, &service.name)?;
    say!("Installed and enabled {path}.");
    let had_server = town.tmux().server().is_some();
    match control::hand_over(town, &service, output::warn)? {
        Some(daemon) => say!("The daemon runs as {} (pid {}).", service.name, daemon.process.pid),
        None => output::warn(&control::silence_of(&service)),
    }
    if had_server {
        say!(
            "Running agents stay as they were started. `gt down`, then `gt up`, moves them into the service."
        );
    }
    print_advice(&service);
    Ok(())
}

fn print_advice(service: &Service) {
    service.missing_variables().inspect(|(missing, remedy)| say!("Note: {missing}. {remedy}"));
    if Token::from_environment().is_some() && !TOKEN_VARIABLES.iter().any(|name| service.sets(name)) {
        say!(
            "Note: this shell's GitHub token is kept only until the daemon restarts. {}",
            service.advice_on_token()
        );
    }
    if service.lingers() == Some(false) {
        say!("{NO_LINGERING}");
    }
}

fn uninstall(town: &Town) -> Result<()> {
    let Some(service) = Service::installed(town) else {
        say!("The town has no service; nothing was changed.");
        return Ok(());
    };
    let _no_up_meanwhile = town.lock("up-down")?;
    let had_daemon = town.daemon_runs();
    let stopped = service.stop();
    if let Err(error) = stopped.and(service.uninstall()) {
        if service.path.exists() {
            return Err(error).context("the service is still installed");
        }
        output::warn(&format!("{error:#}"));
    }
    say!("Removed {}.", service.path.display());
    if had_daemon && !control::is_running(town) {
        say!("Its daemon has stopped. The agents run on, unwatched, until `gt up` or `gt down`.");
    }
    // The database may be why the service is no longer wanted.
    let _ = Store::open(town).and_then(|it| it.record("service.uninstalled", None, &service.name));
    Ok(())
}

fn status(town: &Town, as_json: bool) -> Result<()> {
    let installed = Service::installed(town);
    let condition = installed.as_ref().map(Service::condition);
    let service = installed.map_or_else(|| Service::of(town, Format::NATIVE), Ok)?;
    let Service { format, name, path, .. } = &service;
    let lingers = service.lingers();
    if as_json {
        let known = condition.as_ref().and_then(|condition| condition.as_ref().ok());
        let error = condition.as_ref().and_then(|condition| Some(format!("{:#}", condition.as_ref().err()?)));
        return output::json(&json!({
            "installed": condition.is_some(), "format": format, "name": name, "path": path,
            "enabled": known.is_some_and(|it| it.is_enabled), "active": known.is_some_and(|it| it.is_active),
            "lingering": lingers, "error": error,
        }));
    }
    let Some(condition) = condition else {
        say!(
            "The service is not installed. `gt service install` keeps the town alive through logouts and reboots."
        );
        return Ok(());
    };
    say!("{name} is installed at {}.", path.display());
    match condition {
        Ok(condition) => {
            let enabled = if condition.is_enabled { "enabled" } else { "not enabled" };
            let running = match (condition.is_active, town.was_taken_down()) {
                (true, true) => "stands by, as `gt down` has stopped the town",
                (true, false) => "running",
                (false, _) if town.daemon_runs() => "not running; a daemon runs without it",
                (false, _) => "not running; `gt up` starts it",
            };
            say!("It is {enabled}, and {running}.");
        }
        Err(error) => say!("Its manager cannot be asked: {error:#}"),
    }
    if !service.runs_this_binary() {
        say!("It runs another gt than this one; `gt service install` changes that.");
    }
    if lingers == Some(false) {
        say!("{NO_LINGERING}");
    }
    Ok(())
}
