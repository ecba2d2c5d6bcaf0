//! The service on Linux: a systemd user unit, controlled with `systemctl --user`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, anyhow, ensure};
use nix::unistd::getuid;

use super::launch::ServiceCommandLine;
use super::{Condition, Manager, STOPS_WITHIN, Service, query, run_checked};
use crate::agent::model::caller::user_name;
use crate::text;

/// The user's instance of systemd.
pub struct Systemd;

impl Manager for Systemd {
    fn name_for(&self, town: &str) -> String {
        format!("gt-{town}.service")
    }

    fn paths(&self, home: &Path, name: &str) -> Vec<PathBuf> {
        let chosen = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
        let folders = chosen.into_iter().chain([home.join(".config")]);
        folders.map(|folder| folder.join("systemd/user").join(name)).collect()
    }

    fn render(&self, service: &Service, launch: &ServiceCommandLine) -> Result<String> {
        let town = text::one_line(&service.town.root_text()).replace('%', "%%");
        let variables = launch.variables.iter().map(|(name, value)| escape(&format!("{name}={value}")));
        let variables = String::from_iter(variables.map(|pair| format!("Environment=\"{pair}\"\n")));
        let secrets = service.environment_file().unwrap_or_default();
        let secrets = secrets.to_str().filter(|path| !path.contains(char::is_control));
        let secrets = as_pattern(secrets.context("systemd cannot be given this home folder's path")?);
        Ok(format!(
            "# Written by `gt service install`. `gt service uninstall` removes it.
[Unit]
Description=gt, watching the town at {town} and its agents
StartLimitIntervalSec=0

[Service]
Type=notify
NotifyAccess=main
ExecStart={command}
WorkingDirectory=/
{variables}# Secrets go in this file, if anywhere.
EnvironmentFile=-{secrets}
Restart=always
RestartSec=5
TimeoutStopSec={stop}
WatchdogSec=60
# A core dump would hold the GitHub token.
WatchdogSignal=SIGKILL
# tmux and the agents outlive the daemon, and the next one adopts them.
KillMode=process
# An agent that runs out of memory takes nobody with it.
OOMPolicy=continue

[Install]
WantedBy=default.target
",
            command = command_line(&launch.words),
            stop = STOPS_WITHIN.as_secs(),
        ))
    }

    fn escape_path(&self, path: &str) -> String {
        escape(path)
    }

    /// Enables the unit. A file in a folder that systemd may not search is enabled by its path, which also links it.
    fn enable(&self, service: &Service) -> Result<()> {
        run_checked(systemctl(&["daemon-reload"])).map_err(|error| {
            anyhow!("{error:#}. Without a systemd user session, have another supervisor run `gt daemon run`")
        })?;
        let path = service.path.to_string_lossy();
        let is_searched = service.path.starts_with(service.home.join(".config"));
        run_checked(systemctl(&["enable", if is_searched { &service.name } else { &path }]))
    }

    fn disable(&self, service: &Service) -> Result<()> {
        let disabled = run_checked(systemctl(&["disable", &service.name]));
        service.remove_file()?;
        // The link is removed here in case no manager is running to do it, as in a container.
        let _ = std::fs::remove_file(service.path.with_file_name("default.target.wants").join(&service.name));
        disabled.and_then(|()| run_checked(systemctl(&["daemon-reload"])))
    }

    fn start(&self, service: &Service) -> Result<()> {
        run_checked(systemctl(&["start", &service.name]))
    }

    fn stop(&self, service: &Service) -> Result<()> {
        run_checked(systemctl(&["stop", &service.name]))
    }

    fn condition(&self, service: &Service) -> Result<Condition> {
        let answers_yes = |question| -> Result<bool> {
            let answer = query(systemctl(&[question, &service.name]))?;
            ensure!(answer.succeeded() || !answer.stdout.trim().is_empty(), "systemctl {}", answer.failure());
            Ok(answer.succeeded())
        };
        Ok(Condition { is_active: answers_yes("is-active")?, is_enabled: answers_yes("is-enabled")? })
    }
}

fn systemctl(args: &[&str]) -> Command {
    let mut command = Command::new("systemctl");
    command.arg("--user").args(args);
    // `su` and cron leave this variable unset, and systemctl then finds no manager.
    if env::var_os("XDG_RUNTIME_DIR").is_none() {
        command.env("XDG_RUNTIME_DIR", format!("/run/user/{}", getuid()));
    }
    command
}

/// Whether lingering is on for this user, which keeps the user's services running without a login.
pub fn lingers() -> bool {
    let mut loginctl = Command::new("loginctl");
    loginctl.args(["show-user", &getuid().to_string(), "--property=Linger"]);
    match query(loginctl) {
        Ok(answer) if answer.succeeded() => answer.stdout.trim().ends_with("yes"),
        Ok(_) | Err(_) => Path::new("/var/lib/systemd/linger").join(user_name()).exists(),
    }
}

/// Quotes `words` for `ExecStart`.
fn command_line(words: &[String]) -> String {
    // systemd refuses these characters in a program's path, and reads a `$` there in two ways. Such a program is run
    // through a shell.
    let is_awkward = |character: char| character.is_control() || "\"'\\$".contains(character);
    let needs_shell = words.first().is_some_and(|program| program.contains(is_awkward));
    let shell = ["/bin/sh", "-c", r#"exec "$0" "$@""#].into_iter().filter(|_| needs_shell);
    let is_plain = |character: char| character.is_ascii_alphanumeric() || "/._-".contains(character);
    let quote = |word: &str| {
        if word.chars().all(is_plain) {
            word.into()
        } else {
            format!("\"{}\"", escape(word).replace('$', "$$"))
        }
    };
    Vec::from_iter(shell.chain(words.iter().map(String::as_str)).map(quote)).join(" ")
}

/// Escapes `text` for use between double quotes in a unit file.
fn escape(text: &str) -> String {
    let escape_character = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        '%' => "%%".into(),
        _ if character.is_ascii_control() => format!("\\x{:02x}", character as u32),
        _ => character.into(),
    };
    text.chars().map(escape_character).collect()
}

/// Escapes a path for `EnvironmentFile`, which takes no quotes and is read as a glob.
fn as_pattern(path: &str) -> String {
    glob::Pattern::escape(path).replace('\\', "\\\\").replace('%', "%%")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_word_becomes_a_variable_a_specifier_or_another_line() {
        let line = |words: &[&str]| command_line(&Vec::from_iter(words.iter().map(|word| word.to_string())));
        assert_eq!(line(&["/a b/gt", "--town", "/$x %h \"\\\n"]), r#""/a b/gt" --town "/$$x %%h \"\\\x0a""#);
        assert_eq!(line(&["/o'x/gt", ";"]), r#"/bin/sh -c "exec \"$$0\" \"$$@\"" "/o'x/gt" ";""#);
    }
}
