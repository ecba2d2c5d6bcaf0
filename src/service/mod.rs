//! Runs the town's daemon as a service of the user's systemd or launchd.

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
use crate::os::{disk, environment, search_path};
use crate::town::{Town, text_file};

/// How long the daemon may take to stop: the time that it gives its jobs to finish, and a little more.
const STOPS_WITHIN: Duration = Duration::from_secs(45);
/// How long a command such as `systemctl` or `launchctl` may take.
const MANAGER_DEADLINE: Duration = Duration::from_secs(60);

/// The service manager that a service's file is written for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Systemd,
    Launchd,
}

impl Format {
    /// The service manager of this operating system.
    pub const NATIVE: Format = if cfg!(target_os = "macos") { Format::Launchd } else { Format::Systemd };

    /// What a service of this manager keeps the town running through. A launchd agent ends with the user's login.
    pub fn promise(self) -> &'static str {
        match self {
            Format::Systemd => "keeps the town alive through logouts and reboots",
            Format::Launchd => {
                "keeps the town alive while you are logged in, and starts it again at each login"
            }
        }
    }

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

/// A service manager. Starting a running service, or stopping a stopped one, is not an error.
trait Manager {
    /// The name of the service for the town with this short name.
    fn name_for(&self, town: &str) -> String;
    /// The places where the service's file may be. A new file goes in the first.
    fn paths(&self, home: &Path, name: &str) -> Vec<PathBuf>;
    /// Returns the content of the service's file.
    fn render(&self, service: &Service, launch: &ServiceCommandLine) -> Result<String>;
    /// Escapes a path as it would appear in the service's file.
    fn escape_path(&self, path: &str) -> String;
    /// Makes the service start at each login or boot.
    fn enable(&self, service: &Service) -> Result<()>;
    /// Undoes `enable`, and removes the service's file.
    fn disable(&self, service: &Service) -> Result<()>;
    fn start(&self, service: &Service) -> Result<()>;
    fn stop(&self, service: &Service) -> Result<()>;
    fn condition(&self, service: &Service) -> Result<Condition>;
}

/// A service's state, as its manager reports it.
#[derive(Clone, Copy)]
pub struct Condition {
    /// Whether the service starts at login or boot.
    pub is_enabled: bool,
    /// Whether the service is running now.
    pub is_active: bool,
}

/// The service of one town, which may or may not be installed.
pub struct Service {
    pub format: Format,
    /// The name of the systemd unit, or the launchd label.
    pub name: String,
    /// The path of the unit file or the plist.
    pub path: PathBuf,
    home: PathBuf,
    town: Town,
}

impl Service {
    /// The town's service for this manager, whether or not it is installed.
    pub fn of(town: &Town, format: Format) -> Result<Service> {
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        let home = home.context("there is no home folder to keep a service in; set HOME")?;
        let name = format.manager().name_for(&short_name(town));
        let paths = format.manager().paths(&home, &name);
        let path = paths.iter().find(|path| path.exists()).or(paths.first()).cloned().unwrap_or_default();
        Ok(Service { format, name, path, home, town: town.clone() })
    }

    /// The town's service, if its file exists for any manager.
    pub fn installed(town: &Town) -> Option<Service> {
        let formats = [Format::NATIVE, Format::Systemd, Format::Launchd].into_iter();
        formats.filter_map(|format| Service::of(town, format).ok()).find(|service| service.path.exists())
    }

    /// Returns the service's file as this `gt` would write it, from the current environment.
    pub fn render(&self) -> Result<String> {
        self.format.manager().render(self, &ServiceCommandLine::of(&self.town)?)
    }

    /// Writes the service's file and enables the service. If the manager refuses, the file is put back as it was.
    pub fn install(&self, content: &str) -> Result<()> {
        let before = fs::read(&self.path).ok();
        // launchd does not create the folder of a log file.
        disk::make_parent(&self.town.daemon_log())?;
        disk::write_durably(&self.path, content.as_bytes())
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        self.format.manager().enable(self).map_err(|error| {
            let undone =
                before.map_or_else(|| self.remove_file(), |old| Ok(disk::write_durably(&self.path, &old)?));
            error.context(if undone.is_ok() { "nothing was installed" } else { "the service is not enabled" })
        })
    }

    /// Makes the service start at each login or boot.
    pub fn enable(&self) -> Result<()> {
        self.format.manager().enable(self)
    }

    /// Disables the service and removes its file.
    pub fn uninstall(&self) -> Result<()> {
        self.format.manager().disable(self)
    }

    pub fn start(&self) -> Result<()> {
        self.format.manager().start(self)
    }

    pub fn stop(&self) -> Result<()> {
        self.format.manager().stop(self)
    }

    /// Asks the manager whether the service is enabled and running.
    pub fn condition(&self) -> Result<Condition> {
        self.format.manager().condition(self)
    }

    /// Whether systemd's lingering is on, so that the service starts at boot and keeps running after the last logout.
    /// Returns `None` for launchd, which has no such setting.
    pub fn lingers(&self) -> Option<bool> {
        (self.format == Format::Systemd).then(systemd::lingers)
    }

    /// The file from which the service reads secret variables. Returns `None` for launchd, which reads no such file.
    pub fn environment_file(&self) -> Option<PathBuf> {
        (self.format == Format::Systemd).then(|| self.home.join(".config/gt/service.env"))
    }

    /// Whether the environment file sets the variable `name`.
    pub fn sets(&self, name: &str) -> bool {
        let lines = self.environment_file().and_then(|file| text_file::read(&file).ok()).unwrap_or_default();
        lines.lines().any(|line| line.split_once('=').is_some_and(|(given, _)| given.trim() == name))
    }

    /// Describes the variables that agents would get from this shell but do not get from the service, if there are any.
    /// Returns the problem and its remedy, in that order.
    pub fn missing_variables(&self) -> Option<(String, String)> {
        let mut names = environment::variables_for_agents();
        names.retain(|name| !self.sets(name));
        let remedy = match self.environment_file() {
            Some(file) => format!(
                "Put the variables that your agents need in {}, as NAME=VALUE lines, with mode 0600.",
                file.display()
            ),
            None => "Use each CLI's own login, or the agent's `env` in town.toml.".into(),
        };
        (!names.is_empty())
            .then(|| (format!("the service's agents do not get this shell's {}", names.join(", ")), remedy))
    }

    /// A sentence that tells the user how to give the service a GitHub token.
    pub fn advice_on_token(&self) -> String {
        let in_file =
            self.environment_file().map(|file| format!(", or put GITHUB_TOKEN=… in {}", file.display()));
        format!("Log in with `gh auth login`{}.", in_file.unwrap_or_default())
    }

    /// Whether the installed file contains `path`, as its program or as a folder on its PATH.
    pub fn mentions(&self, path: &Path) -> bool {
        let spelled = self.format.manager().escape_path(&path.to_string_lossy());
        text_file::read(&self.path).is_ok_and(|file| file.contains(&spelled))
    }

    /// Whether the service runs this binary, by its own path or through a link.
    pub fn runs_this_binary(&self) -> bool {
        let binary = PathBuf::from(search_path::own_binary());
        let resolved = binary.canonicalize().ok();
        let link = which::which("gt").ok().filter(|link| link.canonicalize().ok() == resolved);
        [Some(binary), link, resolved].iter().flatten().any(|path| self.mentions(path))
    }

    /// The command that shows the service's log, where a person can see why it does not start.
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

/// A name for the town that is valid in a unit's name and in a launchd label. It ends with part of the town's id, so
/// that two towns with the same name get different services.
fn short_name(town: &Town) -> String {
    let plain = town.name().replace(|character: char| !character.is_ascii_alphanumeric(), " ");
    let words = String::from_iter(plain.chars().take(32));
    Vec::from_iter(words.split_whitespace().chain([&town.id()[..8]])).join("-")
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    Vec::from_iter(words.map(|word| word.to_string_lossy())).join(" ")
}

/// Runs a command and returns its output. A failing exit status is not an error, since it may be the answer.
fn query(command: Command) -> Result<CommandOutput> {
    let described = describe(&command);
    exec::run(command, b"", MANAGER_DEADLINE).map_err(|error| anyhow!("`{described}` {error}"))
}

/// Runs a command, and fails unless it succeeds.
fn run_checked(command: Command) -> Result<()> {
    let described = describe(&command);
    let output = query(command)?;
    ensure!(output.succeeded(), "`{described}` {}", output.failure());
    Ok(())
}
