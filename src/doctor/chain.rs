//! The checks that the daemon and the Deacon are running now, and will be after a logout or a reboot.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::check::DoctorCheck;
use super::programs;
use super::repair::Repair;
use crate::context::Context;
use crate::deacon::chain_health::ChainHealth;
use crate::github::token;
use crate::os::environment::TOKEN_VARIABLES;
use crate::overview::chain::ago;
use crate::rig::Rig;
use crate::service::Service;
use crate::town::Town;
use crate::town::config::Config;
use crate::town::pause::PauseScope;

/// Checks that the daemon and the Deacon are working, and are not paused.
pub fn health(context: &Context) -> DoctorCheck {
    let town = &context.town;
    let health = match ChainHealth::read(context) {
        Ok(health) => health,
        Err(error) => return DoctorCheck::error("chain", error, "See `gt daemon logs`."),
    };
    match health {
        ChainHealth { daemon: false, .. } if town.daemon_died() && !town.was_taken_down() => {
            DoctorCheck::error(
                "chain",
                "the daemon has died",
                "`gt up` starts it; `gt daemon logs` may say why.",
            )
            .with_repair(Repair::StartDaemon)
        }
        ChainHealth { daemon: false, .. } => {
            DoctorCheck::warning("chain", "the daemon is not running", "`gt up` starts it.")
        }
        ChainHealth { is_up: false, .. } => DoctorCheck::error(
            "chain",
            "the daemon is hung, or the Deacon is hung or not running",
            "`gt status` shows which, and what to do.",
        ),
        ChainHealth { paused: true, .. } => {
            DoctorCheck::warning("chain", "the town is paused", "`gt resume` resumes it.")
        }
        _ if town.is_paused(PauseScope::Deacon) => {
            DoctorCheck::warning("chain", "the Deacon is paused", "`gt deacon resume` resumes it.")
        }
        ChainHealth { last_heartbeat, .. } => {
            let deacon = last_heartbeat.map_or("the Deacon is starting".into(), |time| {
                format!("the Deacon's last heartbeat was {}", ago(time))
            });
            DoctorCheck::ok("chain", format!("the daemon is running, and {deacon}"))
        }
    }
}

/// Checks the town's system service: that it is installed, enabled and running, and has the programs, variables and
/// token that the town needs.
pub fn service(town: &Town, config: Option<&Config>) -> Vec<DoctorCheck> {
    let warning = |message: String, remedy: &str| DoctorCheck::warning("service", message, remedy);
    let Some(service) = Service::installed(town) else {
        let message = "none is installed, so nothing restarts gt after a reboot or a crash of its daemon";
        return vec![warning(message.into(), "`gt service install` installs one.")];
    };
    let name = &service.name;
    let reinstall = "Run `gt service install` from this shell to reinstall it.";
    let mut checks = vec![match service.condition() {
        Err(error) => warning(
            format!("the service manager cannot be queried: {error:#}"),
            "Run this in a login session of your own.",
        ),
        Ok(condition) if !condition.is_enabled => {
            warning(format!("{name} is not enabled, so it will not start at boot"), reinstall)
                .with_repair(Repair::EnableService)
        }
        Ok(condition) if !condition.is_active && town.daemon_runs() => {
            warning(format!("the daemon runs, but not as {name}"), "Run `gt daemon stop`, then `gt up`.")
                .with_repair(Repair::MoveIntoService)
        }
        Ok(_) if town.was_taken_down() => {
            DoctorCheck::ok("service", format!("{name} is enabled, and waits for `gt up`"))
        }
        Ok(condition) if !condition.is_active => {
            let remedy =
                format!("`gt up` starts it. If you did not stop it, `{}` says why.", service.log_command());
            warning(format!("{name} is not running"), &remedy)
        }
        Ok(_) => DoctorCheck::ok("service", format!("{name} is enabled and running")),
    }];
    checks.extend(
        (!service.runs_this_binary())
            .then(|| warning(format!("{name} runs a different gt binary from this one"), reinstall)),
    );
    for program in config.map(|config| programs::needed_on_path(town, config)).unwrap_or_default() {
        let folder = which::which(&program).ok().and_then(|path| path.parent()?.canonicalize().ok());
        let missing_folder = folder.filter(|folder| program != "gt" && !service.mentions(folder));
        checks
            .extend(missing_folder.map(|it| {
                warning(format!("its PATH lacks {}, where {program} is", it.display()), reinstall)
            }));
    }
    checks.extend(service.missing_variables().map(|(missing, remedy)| warning(missing, &remedy)));
    let is_exposed = |file: &PathBuf| file.metadata().is_ok_and(|it| it.permissions().mode() & 0o077 != 0);
    let exposed = service.environment_file().filter(is_exposed);
    checks.extend(
        exposed.map(|file| warning(format!("other users may read {}", file.display()), "Give it mode 600.")),
    );
    let has_lasting_token = |rig: Rig| {
        TOKEN_VARIABLES.iter().any(|name| service.sets(name)) || token::gh_is_logged_in(&rig.host())
    };
    if config.is_some_and(|config| !Rig::all(config).all(has_lasting_token)) {
        checks.push(warning(
            "it has no GitHub token of its own, so a reboot stops claims and merges".into(),
            &service.advice_on_token(),
        ));
    }
    if service.lingers() == Some(false) {
        let message =
            "systemd's lingering is off, so the town stops when you log out, and does not start at boot";
        checks.push(warning(message.into(), "`loginctl enable-linger` turns it on."));
    }
    checks
}
