//! A launchd agent, and `launchctl`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use nix::unistd::getuid;
use serde::Serialize;

use super::launch::ServiceCommandLine;
use super::{Condition, Manager, STOPS_WITHIN, Service, ask, order};
use crate::os::clock;

pub struct Launchd;

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Agent<'a> {
    label: &'a str,
    program_arguments: &'a [String],
    environment_variables: &'a BTreeMap<String, String>,
    working_directory: &'a Path,
    standard_out_path: &'a Path,
    standard_error_path: &'a Path,
    run_at_load: bool,
    keep_alive: bool,
    /// tmux and the agents outlive the daemon.
    abandon_process_group: bool,
    exit_time_out: u64,
    /// Any other kind is throttled, and the agents with it.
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
        let agent = Agent {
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

    fn spell(&self, path: &str) -> String {
        let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("'", "&apos;"), ("\"", "&quot;")];
        entities.iter().fold(path.into(), |text: String, (plain, entity)| text.replace(plain, entity))
    }

    /// The file's place loads it at login, unless somebody has disabled its label.
    fn enable(&self, service: &Service) -> Result<()> {
        order(launchctl(&["enable", &target(service)]))
    }

    fn disable(&self, service: &Service) -> Result<()> {
        service.remove_file()
    }

    fn start(&self, service: &Service) -> Result<()> {
        if listing(service)?.is_none() {
            let loaded = order(launchctl(&["bootstrap", &domain(), &service.path.to_string_lossy()]));
            return loaded.map_err(|error| error.context("launchd needs you to be logged in at the desktop"));
        }
        order(launchctl(&["kickstart", &target(service)]))
    }

    /// Anything milder would have KeepAlive start it again.
    fn stop(&self, service: &Service) -> Result<()> {
        if listing(service)?.is_none() {
            return Ok(());
        }
        order(launchctl(&["bootout", &target(service)]))?;
        // It returns before the job is gone, and until then a bootstrap fails.
        clock::wait_until(STOPS_WITHIN, || !matches!(listing(service), Ok(Some(_))));
        Ok(())
    }

    fn condition(&self, service: &Service) -> Result<Condition> {
        let is_active = listing(service)?.is_some_and(|listed| listed.contains("state = running"));
        let overrides = ask(launchctl(&["print-disabled", &domain()]))?.stdout;
        let is_off = |value| overrides.contains(&format!("\"{}\" => {value}", service.name));
        Ok(Condition { is_active, is_enabled: !is_off("disabled") && !is_off("true") })
    }
}

/// `None` unless it is loaded.
fn listing(service: &Service) -> Result<Option<String>> {
    let answer = ask(launchctl(&["print", &target(service)]))?;
    Ok(answer.succeeded().then_some(answer.stdout))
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
