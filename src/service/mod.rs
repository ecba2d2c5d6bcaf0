//! The town's daemon as a service of the user's systemd or launchd.

mod launch;
mod launchd;
pub mod notifier;
mod systemd;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context as _, Result, anyhow, ensure};
use serde::Serialize;

use self::launch::ServiceCommandLine;
use self::launchd::Launchd;
use self::systemd::Systemd;
use crate::os::exec::{self, CommandOutput};
use crate::os::{disk, environment};
use crate::town::{Town, text_file};

/// What the daemon gives its jobs, and a little more.
const STOPS_WITHIN: Duration = Duration::from_secs(45);
const MANAGER_DEADLINE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Systemd,
    Launchd,
}

impl Format {
    pub const NATIVE: Format = if cfg!(target_os = "macos") { Format::Launchd } else { Format::Systemd };

    fn manager(self) -> &'static dyn Manager {
        match self {
            Format::Systemd => &Systemd,
            Format::Launchd => &Launchd,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Format::Systemd => "systemd",
            Format::Launchd => "launchd",
        })
    }
}

/// Starting and stopping can be repeated.
trait Manager {
    fn name_for(&self, town: &str) -> String;
    /// Where the file may be, the place for a new one first.
    fn paths(&self, home: &Path, name: &str) -> Vec<PathBuf>;
    fn render(&self, service: &Service, launch: &ServiceCommandLine) -> Result<String>;
    /// A path as it would stand in the file.
    fn spell(&self, path: &str) -> String;
    /// Makes it start at each login or boot.
    fn enable(&self, service: &Service) -> Result<()>;
    /// Takes the file away too.
    fn disable(&self, service: &Service) -> Result<()>;
    fn start(&self, service: &Service) -> Result<()>;
    fn stop(&self, service: &Service) -> Result<()>;
    fn condition(&self, service: &Service) -> Result<Condition>;
}

/// What the manager says of a service.
#[derive(Clone, Copy)]
pub struct Condition {
    pub is_enabled: bool,
    pub is_active: bool,
}

pub struct Service {
    pub format: Format,
    pub name: String,
    pub path: PathBuf,
    home: PathBuf,
    town: Town,
}

impl Service {
    /// Whether it is installed or not.
    pub fn of(town: &Town, format: Format) -> Result<Service> {
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        let home = home.context("there is no home folder to keep a service in; set HOME")?;
        let name = format.manager().name_for(&short_name(town));
        let paths = format.manager().paths(&home, &name);
        let path = paths.iter().find(|path| path.exists()).or(paths.first()).cloned().unwrap_or_default();
        Ok(Service { format, name, path, home, town: town.clone() })
    }

    pub fn installed(town: &Town) -> Option<Service> {
        let formats = [Format::NATIVE, Format::Systemd, Format::Launchd].into_iter();
        formats.filter_map(|format| Service::of(town, format).ok()).find(|service| service.path.exists())
    }

    /// The file as this `gt` would write it, from this environment.
    pub fn render(&self) -> Result<String> {
        self.format.manager().render(self, &ServiceCommandLine::of(&self.town)?)
    }

    /// If the manager refuses, the file is put back as it was.
    pub fn install(&self, content: &str) -> Result<()> {
        let before = fs::read(&self.path).ok();
        // launchd makes no folder for a log.
        disk::make_parent(&self.town.daemon_log())?;
        disk::write_durably(&self.path, content.as_bytes())
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        self.format.manager().enable(self).map_err(|error| {
            let undone =
                before.map_or_else(|| self.remove_file(), |old| Ok(disk::write_durably(&self.path, &old)?));
            error.context(if undone.is_ok() { "nothing was installed" } else { "the service is not enabled" })
        })
    }

    pub fn enable(&self) -> Result<()> {
        self.format.manager().enable(self)
    }

    pub fn uninstall(&self) -> Result<()> {
        self.format.manager().disable(self)
    }

    pub fn start(&self) -> Result<()> {
        self.format.manager().start(self)
    }

    pub fn stop(&self) -> Result<()> {
        self.format.manager().stop(self)
    }

    pub fn condition(&self) -> Result<Condition> {
        self.format.manager().condition(self)
    }

    /// Whether it runs on after the last logout and starts at boot. `None` where there is no such choice.
    pub fn lingers(&self) -> Option<bool> {
        (self.format == Format::Systemd).then(systemd::lingers)
    }

    /// Where secrets go. launchd reads no such file.
    pub fn environment_file(&self) -> Option<PathBuf> {
        (self.format == Format::Systemd).then(|| self.home.join(".config/gt/service.env"))
    }

    /// Whether the file for secrets gives this variable.
    pub fn sets(&self, name: &str) -> bool {
        let lines = self.environment_file().and_then(|file| text_file::read(&file).ok()).unwrap_or_default();
        lines.lines().any(|line| line.split_once('=').is_some_and(|(given, _)| given.trim() == name))
    }

    /// What agents would get from this shell and do not get from the service, and what to do about it.
    pub fn missing_variables(&self) -> Option<(String, String)> {
        let mut names = launch::variables_for_agents();
        names.retain(|name| !self.sets(name));
        let remedy = match self.environment_file() {
            Some(file) => format!(
                "Put those that they need in {}, as NAME=VALUE lines, with mode 0600.",
                file.display()
            ),
            None => "Use each CLI's own login, or the agent's `env` in town.toml.".into(),
        };
        (!names.is_empty())
            .then(|| (format!("the service's agents do not get this shell's {}", names.join(", ")), remedy))
    }

    pub fn advice_on_token(&self) -> String {
        let in_file =
            self.environment_file().map(|file| format!(", or put GITHUB_TOKEN=… in {}", file.display()));
        format!("Log in with `gh auth login`{}.", in_file.unwrap_or_default())
    }

    /// Whether the installed file names this program, or has this folder on its PATH.
    pub fn mentions(&self, path: &Path) -> bool {
        let spelled = self.format.manager().spell(&path.to_string_lossy());
        text_file::read(&self.path).is_ok_and(|file| file.contains(&spelled))
    }

    pub fn runs_this_binary(&self) -> bool {
        self.mentions(Path::new(&environment::own_binary()))
    }

    /// The command that shows why it does not start.
    pub fn log_command(&self) -> String {
        match self.format {
            Format::Systemd => format!("journalctl --user -u {}", self.name),
            Format::Launchd => "gt daemon logs".into(),
        }
    }

    fn remove_file(&self) -> Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", self.path.display())),
        }
    }
}

/// Fit for a unit's name and a label, and different for two towns that are called alike.
fn short_name(town: &Town) -> String {
    let plain = town.name().replace(|character: char| !character.is_ascii_alphanumeric(), " ");
    let words = String::from_iter(plain.chars().take(32));
    Vec::from_iter(words.split_whitespace().chain([&town.id()[..8]])).join("-")
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    Vec::from_iter(words.map(|word| word.to_string_lossy())).join(" ")
}

/// For a question, whose answer may be a failing status.
fn ask(command: Command) -> Result<CommandOutput> {
    let described = describe(&command);
    exec::run(command, b"", MANAGER_DEADLINE).map_err(|error| anyhow!("`{described}` {error}"))
}

fn order(command: Command) -> Result<()> {
    let described = describe(&command);
    let output = ask(command)?;
    ensure!(output.succeeded(), "`{described}` {}", output.failure());
    Ok(())
}
