//! The throw-away HOME and town in which the script runs a CLI. Of the user's environment, only the PATH gets in.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

use super::stub::ModelStub;
use crate::os::process_tree::ProcessTree;
use crate::os::{clock, disk, exec, search_path};
use crate::runtime::Runtime;
use crate::runtime::schema::StubSetup;
use crate::runtime::template::{self, Values};
use crate::text;

/// The name of the agent that runs the CLI.
pub const AGENT: &str = "tested";
/// The longest wait for one thing to happen. A CLI can take much of it to start on a busy machine.
const WAIT_LIMIT: Duration = Duration::from_secs(90);
/// The pause between two probes, each of which may run `gt`.
const BETWEEN_PROBES: Duration = Duration::from_millis(150);
const SCREEN_LINES_SHOWN: usize = 25;
/// The town's settings, which cut its delays to seconds.
const SETTINGS: &str = "\
daemon.keep_awake = false
deacon.cycle = '1s'
notify = { desktop = false, idle_after = 'off' }
recovery = { limit_grace = '1s', limit_backoff = '2s', error_backoff = '2s', stagger = '1s' }
restart = { backoff = '100ms', limit = 20 }
";

/// A town with one CLI, and the stub that the CLI uses. Dropping it ends all their processes.
pub struct Sandbox<'a> {
    pub runtime: &'a Runtime,
    pub stub: ModelStub,
    /// The arguments that the CLI needs for the test.
    pub args: Vec<String>,
    /// The whole environment of every program that the script runs.
    pub env: BTreeMap<String, String>,
    /// The agent that the current step is about.
    pub agent: &'static str,
    home: PathBuf,
    is_interrupted: Arc<AtomicBool>,
    _folder: TempDir,
}

impl<'a> Sandbox<'a> {
    /// Prepares the folders and starts the stub. The town gets `source` as its file for the runtime.
    pub fn create(
        runtime: &'a Runtime,
        source: &str,
        setup: &StubSetup,
        keeps_files: bool,
    ) -> Result<Sandbox<'a>> {
        let is_interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, is_interrupted.clone())?;
        }
        // Codex runs without its helper programs when its home is under /tmp.
        let mut builder = tempfile::Builder::new();
        builder.prefix("gt-test-").disable_cleanup(keeps_files);
        let folder = builder
            .tempdir_in("/var/tmp")
            .or_else(|_| builder.tempdir())
            .context("cannot make a temporary folder")?;
        let home = folder.path().canonicalize()?;
        let stub = ModelStub::start(&home.join("stub"), setup)?;
        let project = home.join("project");
        let values = Values::default().with("url", &stub.url).with("dir", project.to_string_lossy());
        for (path, content) in &setup.files {
            disk::write_by_rename(&home.join(path), content.text(&values).as_bytes())?;
        }
        disk::write_by_rename(&home.join(format!("gt/runtimes/{}.toml", runtime.name)), source.as_bytes())?;
        let in_home = |name: &str| home.join(name).to_string_lossy().into_owned();
        let basics = [
            ("HOME", home.to_string_lossy().into_owned()),
            ("GT_ROOT", in_home("gt")),
            ("TMPDIR", in_home("tmp")),
            ("PATH", search_path::inherited()),
            ("SHELL", "/bin/bash".into()),
            ("LANG", "C.UTF-8".into()),
        ];
        let of_runtime = setup.env.iter().map(|(name, value)| (name.clone(), value.text(&values)));
        let env = of_runtime.chain(basics.map(|(name, value)| (name.into(), value))).collect();
        [&project, &home.join("tmp")].into_iter().try_for_each(fs::create_dir_all)?;
        let args = template::words(&setup.args, &values);
        let sandbox =
            Sandbox { runtime, stub, args, env, agent: AGENT, home, is_interrupted, _folder: folder };
        sandbox.run("git", &["init", "--quiet"])?;
        Ok(sandbox)
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    /// The folder in which the CLI works.
    pub fn project(&self) -> PathBuf {
        self.home.join("project")
    }

    /// Writes the town's config, with one agent that has this `prompt` and these `more` settings.
    pub fn configure(&self, prompt: &str, more: &str) -> Result<()> {
        let settings = json!({
            "runtime": self.runtime.name, "args": self.args, "dir": self.project(), "prompt": prompt, "trust_folder": true,
        });
        self.write_config(&format!(
            "{SETTINGS}[agents.{}]\n{}{more}\n",
            self.agent,
            toml::to_string(&settings)?
        ))
    }

    pub fn write_config(&self, config: &str) -> Result<()> {
        Ok(disk::write_by_rename(&self.home.join("gt/town.toml"), config.as_bytes())?)
    }

    /// Runs a program in the project's folder, and returns what it printed. Fails if the program does.
    pub fn run(&self, program: &str, args: &[&str]) -> Result<String> {
        let mut command = Command::new(program);
        command.args(args).current_dir(self.project()).env_clear().envs(&self.env);
        let name =
            format!("`{} {}`", program.rsplit('/').next().unwrap_or_default(), args.first().unwrap_or(&""));
        let output = exec::run(command, b"", WAIT_LIMIT).with_context(|| name.clone())?;
        ensure!(output.succeeded(), "{name} {}", output.failure());
        Ok(output.stdout)
    }

    pub fn gt(&self, args: &[&str]) -> Result<String> {
        self.run(&search_path::own_binary(), args)
    }

    pub fn json(&self, args: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&self.gt(&[args, &["--json"]].concat())?)?)
    }

    /// Returns the agent's entry in `gt status --json`, or null if that cannot be had.
    pub fn status(&self) -> Value {
        self.json(&["status", self.agent]).unwrap_or_default()
    }

    /// Returns the agent's events of one kind.
    pub fn events(&self, kind: &str) -> Vec<Value> {
        let lines = self.gt(&["events", "--json", "--agent", self.agent]).unwrap_or_default();
        lines
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|it| it["kind"] == kind)
            .collect()
    }

    /// The socket of a second tmux server, which stands for the user's own.
    pub fn users_socket(&self) -> String {
        self.home.join("tmux").to_string_lossy().into()
    }

    /// Ends that server, with everything that runs in it. A CLI may outlive its terminal.
    pub fn end_users_server(&self) -> Result<()> {
        let pid = self.run("tmux", &["-S", &self.users_socket(), "display-message", "-p", "#{pid}"])?;
        for process in ProcessTree::read()?.tree(pid.trim().parse()?) {
            process.id().signal(Signal::SIGKILL);
        }
        Ok(())
    }

    /// Returns the last lines of the agent's screen or log.
    pub fn screen(&self) -> Option<String> {
        let screen = self.gt(&["peek", self.agent]).ok()?;
        let lines = Vec::from_iter(screen.lines().filter(|line| !line.trim().is_empty()));
        Some(lines[lines.len().saturating_sub(SCREEN_LINES_SHOWN)..].join("\n"))
    }

    /// Waits until `probe` finds something. `awaited` names that for the error, as in "the prompt to reach the model".
    pub fn wait_for<T>(&self, awaited: &str, mut probe: impl FnMut() -> Option<T>) -> Result<T> {
        let found = clock::wait_for(WAIT_LIMIT, || {
            let outcome = self.check_not_interrupted().map(|()| probe()).transpose();
            std::thread::sleep(if outcome.is_none() { BETWEEN_PROBES } else { Duration::ZERO });
            outcome
        });
        found.unwrap_or_else(|| {
            let status = self.status();
            let note = status["note"].as_str().map(|note| format!(" ({note})")).unwrap_or_default();
            let state = status["state"].as_str().unwrap_or("unknown");
            bail!("waited {} for {awaited}; its state is {state}{note}", text::duration_text(WAIT_LIMIT))
        })
    }

    pub fn check_not_interrupted(&self) -> Result<()> {
        ensure!(!self.is_interrupted.load(Ordering::Relaxed), "the test was interrupted");
        Ok(())
    }
}

impl Drop for Sandbox<'_> {
    fn drop(&mut self) {
        let _ = self.gt(&["down", "--force"]);
        let _ = self.end_users_server();
    }
}
