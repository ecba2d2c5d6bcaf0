//! `gt service`, which has systemd or launchd keep the daemon running, and start it again after a reboot.

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::cli::input::{self, Json};
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::control;
use crate::github::token::Token;
use crate::os::environment::TOKEN_VARIABLES;
use crate::service::{Format, Service};
use crate::store::{Store, backups};
use crate::town::Town;
use crate::town::config::Config;

/// The warning for a systemd user whose services run only while they are logged in.
const NO_LINGERING: &str = "Lingering is off in systemd, so the town stops when you log out, \
                            and does not start at boot. `loginctl enable-linger` turns it on.";

/// The subcommands of `gt service`.
#[derive(Subcommand)]
pub enum ServiceCommand {
    /// Install the service, and start the town with it
    ///
    /// This shows the service file, and asks before it writes, enables and starts the service.
    Install {
        /// Do not ask for confirmation
        #[arg(short, long)]
        yes: bool,
        #[command(flatten)]
        kind: ManagerArg,
    },
    /// Stop and remove the service, and leave the agents running
    Uninstall {
        /// Ignored, because this command never asks; accepted to match `install`
        #[arg(short, long, hide = true)]
        yes: bool,
    },
    /// Show whether the service is installed, enabled and running
    Status(Json),
    /// Print the service file without installing it
    Print {
        #[command(flatten)]
        kind: ManagerArg,
        #[command(flatten)]
        output: Json,
    },
}

/// The `--format` flag, which selects the service manager.
#[derive(Args)]
pub struct ManagerArg {
    /// The service manager to write the file for
    #[arg(long, default_value_t = Format::NATIVE)]
    format: Format,
}

pub fn run(command: ServiceCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        ServiceCommand::Install { yes, kind } => {
            install(&town_arg.town_unless_agent_cli()?, kind.format, yes)
        }
        ServiceCommand::Uninstall { yes: _ } => uninstall(&town_arg.town_unless_agent_cli()?),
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

fn install(town: &Town, format: Format, is_confirmed: bool) -> Result<()> {
    // Check the database and the config first. A daemon that cannot start would report that only in the service
    // manager's log.
    backups::check_database(town)?;
    let context = Context::with_config(town.clone(), Config::read(town)?.into())?;
    if let Some(other) = Service::installed(town) {
        ensure!(
            other.format == format,
            "the town has a {} service; run `gt service uninstall` first",
            other.format
        );
    }
    let service = Service::of(town, format)?;
    let content = service.render()?;
    let path = service.path.display();
    say!("{content}");
    if !is_confirmed {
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
        None => output::warn(&control::not_reported_message(&service)),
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
    if service.format == Format::Launchd {
        say!("Note: launchd {}. Lock the screen instead of logging out.", service.format.promise());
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
    // Ignore a failure to record the event, because a broken database may be the reason for uninstalling.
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
        say!("The service is not installed. `gt service install` {}.", format.promise());
        return Ok(());
    };
    say!("{name} is installed at {}.", path.display());
    match condition {
        Ok(condition) => {
            let enabled = if condition.is_enabled { "enabled" } else { "not enabled" };
            let running = match (condition.is_active, town.was_taken_down()) {
                (true, true) => "on standby, because `gt down` has stopped the town",
                (true, false) => "running",
                (false, _) if town.daemon_runs() => "not running; a daemon runs without it",
                (false, _) => "not running; `gt up` starts it",
            };
            say!("It is {enabled}, and {running}.");
        }
        Err(error) => say!("The service manager could not be queried: {error:#}"),
    }
    if !service.runs_this_binary() {
        say!("It runs a different gt binary; `gt service install` switches it to this one.");
    }
    if lingers == Some(false) {
        say!("{NO_LINGERING}");
    }
    Ok(())
}
