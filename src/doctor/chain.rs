//! Whether the chain runs now, and whether it will after a logout or a reboot.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::check::DoctorCheck;
use super::programs;
use super::repair::Repair;
use crate::context::Context;
use crate::github::token;
use crate::os::environment::TOKEN_VARIABLES;
use crate::overview::chain::{ChainHealth, ago};
use crate::rig::Rig;
use crate::service::Service;
use crate::town::Town;
use crate::town::config::Config;
use crate::town::pause::PauseScope;

pub fn tiers(context: &Context) -> DoctorCheck {
    let town = &context.town;
    let vitals = match ChainHealth::read(context) {
        Ok(vitals) => vitals,
        Err(error) => return DoctorCheck::error("chain", error, "See `gt daemon logs`."),
    };
    match vitals {
        ChainHealth { daemon: false, .. } if town.daemon_died() && !town.was_taken_down() => {
            DoctorCheck::error(
                "chain",
                "the daemon has died",
                "`gt up` starts it; `gt daemon logs` may say why.",
            )
            .or_repair(Repair::StartDaemon)
        }
        ChainHealth { daemon: false, .. } => {
            DoctorCheck::warning("chain", "the daemon is not running", "`gt up` starts it.")
        }
        ChainHealth { is_up: false, .. } => DoctorCheck::error(
            "chain",
            "the daemon has stopped ticking, or the Deacon beating",
            "`gt status` says which.",
        ),
        ChainHealth { paused: true, .. } => {
            DoctorCheck::warning("chain", "the town is paused", "`gt resume` ends that.")
        }
        _ if town.is_paused(PauseScope::Deacon) => {
            DoctorCheck::warning("chain", "the Deacon is paused", "`gt deacon resume` ends that.")
        }
        ChainHealth { last_beat, .. } => {
            let beat = last_beat.map_or("is starting".into(), |time| format!("beat {}", ago(time)));
            DoctorCheck::ok("chain", format!("the daemon ticks, and the Deacon {beat}"))
        }
    }
}

pub fn service(town: &Town, config: Option<&Config>) -> Vec<DoctorCheck> {
    let warning = |message: String, remedy: &str| DoctorCheck::warning("service", message, remedy);
    let Some(service) = Service::installed(town) else {
        let message = "none is installed, so a reboot or the daemon's death ends the watch";
        return vec![warning(message.into(), "`gt service install` installs one.")];
    };
    let name = &service.name;
    let again = "`gt service install` writes it again, from this shell.";
    let mut checks = vec![match service.condition() {
        Err(error) => warning(
            format!("its manager cannot be asked: {error:#}"),
            "Run this in a login session of your own.",
        ),
        Ok(condition) if !condition.is_enabled => {
            warning(format!("{name} is not enabled, so it will not start at boot"), again)
                .or_repair(Repair::EnableService)
        }
        Ok(condition) if !condition.is_active && town.daemon_runs() => {
            warning(format!("the daemon runs, but not as {name}"), "`gt daemon stop`, then `gt up`.")
                .or_repair(Repair::MoveIntoService)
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
            .then(|| warning(format!("{name} runs another gt than this one"), again)),
    );
    for program in config.map(|config| programs::needed(town, config)).unwrap_or_default() {
        let folder = which::which(&program).ok().and_then(|path| path.parent()?.canonicalize().ok());
        let unknown = folder.filter(|folder| program != "gt" && !service.mentions(folder));
        checks.extend(
            unknown.map(|it| warning(format!("its PATH lacks {}, where {program} is", it.display()), again)),
        );
    }
    checks.extend(service.missing_variables().map(|(missing, remedy)| warning(missing, &remedy)));
    let is_exposed = |file: &PathBuf| file.metadata().is_ok_and(|it| it.permissions().mode() & 0o077 != 0);
    let exposed = service.environment_file().filter(is_exposed);
    checks.extend(
        exposed.map(|file| warning(format!("other users may read {}", file.display()), "Give it mode 600.")),
    );
    let is_token_kept = |rig: Rig| {
        TOKEN_VARIABLES.iter().any(|name| service.sets(name)) || token::gh_is_logged_in(&rig.host())
    };
    if config.is_some_and(|config| !Rig::all(config).all(is_token_kept)) {
        checks.push(warning(
            "it has no GitHub token of its own, so a reboot stops claims and merges".into(),
            &service.advice_on_token(),
        ));
    }
    if service.lingers() == Some(false) {
        let message = "lingering is off, so the town stops when you log out, and does not start at boot";
        checks.push(warning(message.into(), "`loginctl enable-linger` turns it on."));
    }
    checks
}
