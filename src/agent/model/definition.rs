//! An agent's definition, as the config gives it: its program, its folder and its environment.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use sha2::{Digest, Sha256};

use super::assignment::{self, Assignment};
use super::launched_as::{AgentKind, LaunchedAs};
use super::record::{Record, Run};
use crate::address::{self, DEACON};
use crate::context::Context;
use crate::os::environment::RUNTIME_VARIABLE;
use crate::os::process_list::ProcessStart;
use crate::os::search_path;
use crate::town::Town;
use crate::town::config::{AdoptedPane, AgentSettings, Config, RestartWhen};

/// The default `stall_after` of an agent that has a `runtime`.
const STALL_AFTER: Duration = Duration::from_secs(15 * 60);

/// Everything that the config says about how to run one agent.
pub struct Definition {
    pub kind: AgentKind,
    /// The command line. For a driven CLI, this is only the user's wrapper command, and is empty if there is none.
    pub command: Vec<String>,
    pub dir: PathBuf,
    pub env: BTreeMap<String, String>,
    /// The folders that are searched for programs before those of the town's own PATH.
    pub path: Option<String>,
    pub restart: RestartWhen,
    /// Whether `gt` chose `dir`, and may therefore create it. A missing folder that the user named is an error.
    pub dir_is_ours: bool,
    /// How long the agent may make no progress. `None` if it is never checked for stalls.
    pub stall_after: Option<Duration>,
    /// The settings that only an agent CLI has. `None` for any other agent.
    pub cli: Option<CliDefinition>,
}

/// The part of a `Definition` that only an agent CLI has.
#[derive(Default)]
pub struct CliDefinition {
    pub runtime: String,
    /// Whether `gt` *drives* the CLI, which means that it builds the command line from the runtime. This is false for a
    /// plain command that happens to run a CLI: `gt` reads its screen, but adds no flags.
    pub is_driven: bool,
    pub args: Vec<String>,
    pub prompt: Option<String>,
    /// Whether `gt` may answer the CLI's folder-trust dialog.
    pub trust_folder: bool,
    /// The pane in the user's own tmux, if the agent is adopted.
    pub adopted: Option<AdoptedPane>,
}

impl Definition {
    /// Returns the definition from the config alone, so a worker's lacks its current step. Returns `None` if the config
    /// has no such agent.
    pub fn find(town: &Town, config: &Config, address: &str) -> Option<Definition> {
        if address == DEACON {
            return Some(Definition::deacon(town, config));
        }
        if let Some(agent) = address::as_check(address) {
            let Definition { dir, env, path, .. } = Definition::find(town, config, agent)?;
            let checker = Definition::builtin(town, ["task", "check"], dir);
            return Some(Definition {
                env,
                path,
                restart: RestartWhen::OnFailure,
                dir_is_ours: false,
                ..checker
            });
        }
        let default_dir = town.agent_folder(address);
        let mut definition = Definition::from_settings(town, config.settings_of(address)?, default_dir);
        definition.env.extend(address.split_once('/').map(|(rig, _)| ("GT_RIG".into(), rig.into())));
        Some(definition)
    }

    /// Returns what should run at this address now. Returns `None` if the config has no such agent, or for a worker
    /// with no step in progress.
    pub fn current(context: &Context, address: &str) -> Result<Option<Definition>> {
        let configured = Definition::find(&context.town, &context.config, address);
        if !address::runs_steps(address) {
            return Ok(configured);
        }
        let assignment = assignment::open(context, address)?;
        Ok(configured
            .zip(assignment)
            .map(|(worker, assignment)| worker.with_assignment(assignment, &context.town)))
    }

    /// Returns the same as `find`, except that a running agent is described as it was launched. Use this to judge an
    /// agent's state or to type to it.
    pub fn of_run(context: &Context, address: &str) -> Result<Option<Definition>> {
        let record: Record = context.store.get_or_default(address)?;
        Ok(Definition::find(&context.town, &context.config, address).map(|found| found.for_run_in(&record)))
    }

    /// Adapts the definition of a worker or a check to the step that it has been assigned.
    fn with_assignment(mut self, Assignment { dir, prompt, env, .. }: Assignment, town: &Town) -> Definition {
        self.env.extend(env);
        if self.kind == AgentKind::Builtin {
            return Definition { dir, ..self };
        }
        let Some(prompt) = prompt else {
            let verifier = Definition::builtin(town, ["worker", "verify"], dir);
            return Definition {
                env: self.env,
                path: self.path,
                restart: RestartWhen::OnFailure,
                ..verifier
            };
        };
        self.env.insert("GT_PROMPT".into(), prompt.clone());
        self.cli.iter_mut().for_each(|cli| cli.prompt = Some(prompt.clone()));
        Definition { dir, dir_is_ours: true, restart: RestartWhen::OnFailure, ..self }
    }

    pub fn boot(town: &Town) -> Definition {
        Definition::builtin(town, ["boot", "triage"], town.boot_folder())
    }

    fn from_settings(town: &Town, settings: &AgentSettings, default_dir: PathBuf) -> Definition {
        let mut env = settings.env.0.clone();
        env.extend(settings.prompt.clone().map(|prompt| ("GT_PROMPT".into(), prompt)));
        let mut command = settings.command.clone().map(|command| command.0).unwrap_or_default();
        let is_driven = settings.runtime.cli().is_some();
        if !is_driven {
            command.extend(settings.args.iter().cloned());
        }
        let runtime = settings.runtime_name();
        let cli = runtime.map(|runtime| CliDefinition {
            runtime: runtime.into(),
            is_driven,
            args: settings.args.clone(),
            prompt: settings.prompt.clone(),
            trust_folder: settings.trust_folder,
            adopted: settings.adopt.clone(),
        });
        Definition {
            kind: if cli.is_some() { AgentKind::Cli } else { AgentKind::Plain },
            command,
            dir: settings.dir.as_ref().map_or(default_dir, |dir| town.expand(dir)),
            env,
            path: settings.path.clone(),
            restart: settings.restart,
            dir_is_ours: settings.dir.is_none(),
            stall_after: settings.stall_after.map(|period| period.0).or(is_driven.then_some(STALL_AFTER)),
            cli,
        }
    }

    fn deacon(town: &Town, config: &Config) -> Definition {
        let deacon = &config.settings.deacon;
        let dir = town.root().join("deacon");
        if deacon.command.is_none() && deacon.runtime.cli().is_none() {
            return Definition {
                env: deacon.env.0.clone(),
                ..Definition::builtin(town, ["deacon", "patrol"], dir)
            };
        }
        let settings = AgentSettings {
            runtime: deacon.runtime.clone(),
            command: deacon.command.clone(),
            args: deacon.args.clone(),
            env: deacon.env.clone(),
            ..AgentSettings::default()
        };
        Definition::from_settings(town, &settings, dir)
    }

    fn builtin(town: &Town, words: [&str; 2], dir: PathBuf) -> Definition {
        let mut command = town.gt_command();
        command.extend(words.map(String::from));
        let kind = AgentKind::Builtin;
        let env = BTreeMap::new();
        let restart = RestartWhen::Always;
        Definition {
            kind,
            command,
            dir,
            env,
            path: None,
            restart,
            dir_is_ours: true,
            stall_after: None,
            cli: None,
        }
    }

    /// Returns the parts of this definition that are stored with a run.
    pub fn launched_as(&self) -> LaunchedAs {
        LaunchedAs {
            kind: self.kind,
            runtime: self.cli.as_ref().map(|cli| cli.runtime.clone()),
            is_driven: self.driven().is_some(),
            dir: self.dir.clone(),
            stall_after: self.stall_after,
        }
    }

    /// Adjusts this definition to match how the run in `record` was launched, if there is such a run.
    pub fn for_run_in(mut self, record: &Record) -> Definition {
        let Some(run) = record.run().filter(|_| self.adopted().is_none()) else { return self };
        let is_edited = || self.fingerprint() != record.launched_as;
        let inferred = || is_edited().then(|| infer_launched_as(run, &self)).flatten();
        let Some(at_launch) = run.launched_as.as_deref().cloned().or_else(inferred) else { return self };
        let configured = self.launched_as();
        if (at_launch.kind, &at_launch.runtime, at_launch.is_driven)
            != (configured.kind, &configured.runtime, configured.is_driven)
        {
            self.kind = at_launch.kind;
            self.stall_after = at_launch.stall_after;
            self.cli = at_launch.runtime.map(|runtime| CliDefinition {
                runtime,
                is_driven: at_launch.is_driven,
                ..CliDefinition::default()
            });
        }
        // The user has trusted the new folder, but a dialog in this run would be about the old one.
        if let Some(cli) = self.cli.as_mut().filter(|_| at_launch.dir != configured.dir) {
            cli.trust_folder = false;
        }
        self
    }

    /// Returns the PATH that the agent gets. A `PATH` in its `env` replaces all of it but the folder with `gt`.
    pub fn search_path(&self, town: &Town) -> String {
        match self.env.get("PATH") {
            Some(path) => town.search_path([path.as_str()]),
            None => town.search_path(self.path.as_deref().into_iter().chain([&*search_path::inherited()])),
        }
    }

    /// Returns the CLI's settings, if `gt` builds its command line.
    pub fn driven(&self) -> Option<&CliDefinition> {
        self.cli.as_ref().filter(|cli| cli.is_driven)
    }

    /// Returns the agent's pane in the user's own tmux, if the agent is adopted.
    pub fn adopted(&self) -> Option<&AdoptedPane> {
        self.cli.as_ref()?.adopted.as_ref()
    }

    /// Returns a hash that changes when an edit of the config would change what is launched.
    pub fn fingerprint(&self) -> String {
        // A built-in agent's command is left out, because a start by another copy of `gt` is not an edit.
        let mut command = if self.kind == AgentKind::Builtin { Vec::new() } else { self.command.clone() };
        command.extend(
            self.driven().into_iter().flat_map(|cli| [&cli.runtime].into_iter().chain(&cli.args)).cloned(),
        );
        command.extend(self.path.clone());
        let digest =
            Sha256::digest(serde_json::json!([command, self.dir.to_string_lossy(), self.env]).to_string());
        crate::text::hex(&digest[..8])
    }
}

/// Infers how a run was launched from its process's environment. An older `gt` did not store this with the run.
fn infer_launched_as(run: &Run, configured: &Definition) -> Option<LaunchedAs> {
    let mut environment = ProcessStart::of(run.location.process.pid)?.environment;
    let (kind, runtime) = match environment.remove(RUNTIME_VARIABLE) {
        Some(runtime) => (AgentKind::Cli, Some(runtime)),
        None if configured.driven().is_some() && !environment.is_empty() => (AgentKind::Plain, None),
        None => return None,
    };
    let dir = environment.remove("PWD").unwrap_or_default().into();
    Some(LaunchedAs { kind, is_driven: runtime.is_some(), runtime, dir, stall_after: None })
}
