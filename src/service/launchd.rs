//! The service on macOS: a launchd agent, controlled with `launchctl`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use nix::unistd::getuid;
use serde::Serialize;

use super::launch::ServiceCommandLine;
use super::{Condition, Manager, STOPS_WITHIN, Service, query, run_checked};
use crate::os::clock;

/// The service manager of macOS.
pub struct Launchd;

/// The content of the service's plist file.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct LaunchAgent<'a> {
    label: &'a str,
    program_arguments: &'a [String],
    environment_variables: &'a BTreeMap<String, String>,
    working_directory: &'a Path,
    standard_out_path: &'a Path,
    standard_error_path: &'a Path,
    run_at_load: bool,
    keep_alive: bool,
    /// Lets tmux and the agents outlive the daemon.
    abandon_process_group: bool,
    exit_time_out: u64,
    /// Always `Interactive`. launchd throttles any other type of process, and would throttle the agents with it.
    process_type: &'a str,
}

impl Manager for Launchd {
    fn name_for(&self, town: &str) -> String {
        format!("local.gt.{town}")
    }

    fn paths(&self, home: &Path, name: &str) -> Vec<PathBuf> {
        vec![home.join("Library/LaunchAgents").join(format!("{name}.plist"))]
    }

    fn render(&self, service: &Service, launch: &ServiceCommandLine) -> Result<String> {
        for text in launch.words.iter().chain(launch.variables.values()) {
            ensure!(
                !text.contains(char::is_control),
                "launchd cannot be given the control character in {text:?}"
            );
        }
        let log = service.town.daemon_log();
        let agent = LaunchAgent {
            label: &service.name,
            program_arguments: &launch.words,
            environment_variables: &launch.variables,
            working_directory: service.town.root(),
            standard_out_path: &log,
            standard_error_path: &log,
            run_at_load: true,
            keep_alive: true,
            abandon_process_group: true,
            exit_time_out: STOPS_WITHIN.as_secs(),
            process_type: "Interactive",
        };
        let mut xml = Vec::new();
        plist::to_writer_xml(&mut xml, &agent)?;
        Ok(String::from_utf8(xml)? + "\n")
    }

    fn escape_path(&self, path: &str) -> String {
        let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("'", "&apos;"), ("\"", "&quot;")];
        entities.iter().fold(path.into(), |text: String, (plain, entity)| text.replace(plain, entity))
    }

    /// Clears any `launchctl disable` of the label. Otherwise the file's location is enough to load it at login.
    fn enable(&self, service: &Service) -> Result<()> {
        run_checked(launchctl(&["enable", &target(service)]))
    }

    fn disable(&self, service: &Service) -> Result<()> {
        service.remove_file()
    }

    fn start(&self, service: &Service) -> Result<()> {
        if !is_loaded(service)? {
            let loaded = run_checked(launchctl(&["bootstrap", &domain(), &service.path.to_string_lossy()]));
            return loaded.map_err(|error| error.context("launchd needs you to be logged in at the desktop"));
        }
        run_checked(launchctl(&["kickstart", &target(service)]))
    }

    /// Unloads the job. After any milder way of stopping it, `KeepAlive` would start it again.
    fn stop(&self, service: &Service) -> Result<()> {
        if !is_loaded(service)? {
            return Ok(());
        }
        run_checked(launchctl(&["bootout", &target(service)]))?;
        // `bootout` returns before the job is gone, and until then a `bootstrap` fails.
        clock::wait_until(STOPS_WITHIN, || !is_loaded(service).unwrap_or(false));
        Ok(())
    }

    fn condition(&self, service: &Service) -> Result<Condition> {
        // This signal does nothing to a running job, and cannot be sent to any other.
        let is_active = query(launchctl(&["kill", "SIGCONT", &target(service)]))?.succeeded();
        let overrides = query(launchctl(&["print-disabled", &domain()]))?.stdout;
        let is_off = |value| overrides.contains(&format!("\"{}\" => {value}", service.name));
        Ok(Condition { is_active, is_enabled: !is_off("disabled") && !is_off("true") })
    }
}

/// Whether launchd knows the service's job. Only the exit status is used, since the output of `print` may change with
/// any release of macOS.
fn is_loaded(service: &Service) -> Result<bool> {
    Ok(query(launchctl(&["print", &target(service)]))?.succeeded())
}

fn domain() -> String {
    format!("gui/{}", getuid())
}

fn target(service: &Service) -> String {
    format!("{}/{}", domain(), service.name)
}

fn launchctl(args: &[&str]) -> Command {
    let mut command = Command::new("launchctl");
    command.args(args);
    command
}
