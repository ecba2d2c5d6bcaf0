//! What the config says an agent is: its program, its folder and its environment.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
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
use crate::town::config::{AdoptedPane, AgentSettings, Config, RestartWhen};
use crate::town::{EMBEDDED_RUNTIMES, Town};

const STALL_AFTER: Duration = Duration::from_secs(15 * 60);

pub struct Definition {
    pub kind: AgentKind,
    /// For a CLI that we drive, only the wrapper, if there is one.
    pub command: Vec<String>,
    pub dir: PathBuf,
    pub env: BTreeMap<String, String>,
    pub restart: RestartWhen,
    /// A folder that we chose is ours to make; a missing one that the user named is a mistake.
    pub dir_is_ours: bool,
    /// `None` for an agent that is never taken for stalled.
    pub stall_after: Option<Duration>,
    pub cli: Option<CliDefinition>,
}

#[derive(Default)]
pub struct CliDefinition {
    pub runtime: String,
    /// False for a plain command that happens to run a CLI: we read its screen, but add no flags.
    pub is_driven: bool,
    pub args: Vec<String>,
    pub prompt: Option<String>,
    pub trust_folder: bool,
    pub adopted: Option<AdoptedPane>,
}

impl Definition {
    /// As the config alone has it, which for a worker is without its step. `None` for an agent that is not there.
    pub fn find(town: &Town, config: &Config, address: &str) -> Option<Definition> {
        if address == DEACON {
            return Some(Definition::deacon(town, config));
        }
        let own_dir = town.root().join("agents").join(address);
        let mut definition = Definition::of(town, settings_of(config, address)?, own_dir);
        definition.env.extend(address.split_once('/').map(|(rig, _)| ("GT_RIG".into(), rig.into())));
        Some(definition)
    }

    /// What is to run at this address now. `None` also for a worker with no step under way.
    pub fn current(context: &Context, address: &str) -> Result<Option<Definition>> {
        let configured = Definition::find(&context.town, &context.config, address);
        if address::as_worker(address).is_none() {
            return Ok(configured);
        }
        let assignment = assignment::open(context, address)?;
        Ok(configured.zip(assignment).map(|(worker, assignment)| worker.set_to(assignment, &context.town)))
    }

    /// As `find`, and for an agent that runs, as it was launched. Use this to judge or type to an agent.
    pub fn of_run(context: &Context, address: &str) -> Result<Option<Definition>> {
        let record: Record = context.store.get_or_default(address)?;
        Ok(Definition::find(&context.town, &context.config, address).map(|found| found.for_run_in(&record)))
    }

    fn set_to(mut self, Assignment { dir, prompt, env, .. }: Assignment, town: &Town) -> Definition {
        self.env.extend(env);
        let Some(prompt) = prompt else {
            let verifier = Definition::builtin(town, ["worker", "verify"], dir);
            return Definition { env: self.env, restart: RestartWhen::OnFailure, ..verifier };
        };
        self.env.insert("GT_PROMPT".into(), prompt.clone());
        self.cli.iter_mut().for_each(|cli| cli.prompt = Some(prompt.clone()));
        Definition { dir, dir_is_ours: true, restart: RestartWhen::OnFailure, ..self }
    }

    pub fn boot(town: &Town) -> Definition {
        Definition::builtin(town, ["boot", "triage"], town.boot_folder())
    }

    fn of(town: &Town, settings: &AgentSettings, own_dir: PathBuf) -> Definition {
        let mut env = settings.env.0.clone();
        env.extend(settings.prompt.clone().map(|prompt| ("GT_PROMPT".into(), prompt)));
        let mut command = settings.command.clone().map(|command| command.0).unwrap_or_default();
        let is_driven = settings.runtime.cli().is_some();
        if !is_driven {
            command.extend(settings.args.iter().cloned());
        }
        let program = command.first().and_then(|path| Path::new(path).file_name()?.to_str());
        let runtime = settings.runtime.cli().or(program.filter(|name| EMBEDDED_RUNTIMES.contains(name)));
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
            dir: settings.dir.as_ref().map_or(own_dir, |dir| expand(town, dir)),
            env,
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
        Definition::of(town, &settings, dir)
    }

    fn builtin(town: &Town, words: [&str; 2], dir: PathBuf) -> Definition {
        let mut command = town.gt_command();
        command.extend(words.map(String::from));
        let kind = AgentKind::Builtin;
        let env = BTreeMap::new();
        let restart = RestartWhen::Always;
        Definition { kind, command, dir, env, restart, dir_is_ours: true, stall_after: None, cli: None }
    }

    pub fn launched_as(&self) -> LaunchedAs {
        LaunchedAs {
            kind: self.kind,
            runtime: self.cli.as_ref().map(|cli| cli.runtime.clone()),
            is_driven: self.driven().is_some(),
            dir: self.dir.clone(),
            stall_after: self.stall_after,
        }
    }

    /// This definition as it applies to the run in `record`, if there is one.
    pub fn for_run_in(mut self, record: &Record) -> Definition {
        let Some(run) = record.run().filter(|_| self.adopted().is_none()) else { return self };
        let is_edited = || self.fingerprint() != record.launched_as;
        let found = || is_edited().then(|| launch_found_in(run, &self)).flatten();
        let Some(then) = run.launched_as.as_deref().cloned().or_else(found) else { return self };
        let now = self.launched_as();
        if (then.kind, &then.runtime, then.is_driven) != (now.kind, &now.runtime, now.is_driven) {
            self.kind = then.kind;
            self.stall_after = then.stall_after;
            self.cli = then.runtime.map(|runtime| CliDefinition {
                runtime,
                is_driven: then.is_driven,
                ..CliDefinition::default()
            });
        }
        // The user's trust is in the new folder, and a dialog would be about the old one.
        if let Some(cli) = self.cli.as_mut().filter(|_| then.dir != now.dir) {
            cli.trust_folder = false;
        }
        self
    }

    /// A CLI whose command line is ours to make.
    pub fn driven(&self) -> Option<&CliDefinition> {
        self.cli.as_ref().filter(|cli| cli.is_driven)
    }

    pub fn adopted(&self) -> Option<&AdoptedPane> {
        self.cli.as_ref()?.adopted.as_ref()
    }

    /// Changes when an edit would change what is launched.
    pub fn fingerprint(&self) -> String {
        // Which copy of `gt` started it is no edit.
        let mut command = if self.kind == AgentKind::Builtin { Vec::new() } else { self.command.clone() };
        command.extend(
            self.driven().into_iter().flat_map(|cli| [&cli.runtime].into_iter().chain(&cli.args)).cloned(),
        );
        let digest =
            Sha256::digest(serde_json::json!([command, self.dir.to_string_lossy(), self.env]).to_string());
        crate::text::hex(&digest[..8])
    }
}

pub fn settings_of<'a>(config: &'a Config, address: &str) -> Option<&'a AgentSettings> {
    match address::as_worker(address) {
        Some((rig, _)) => config.settings.rigs.get(rig)?.worker(),
        None => config.agents.get(address),
    }
}

/// `~` is the home folder; a relative path starts at the town.
pub fn expand(town: &Town, path: &str) -> PathBuf {
    in_home(path).unwrap_or_else(|| town.root().join(path))
}

pub fn in_home(path: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(Path::new(path).strip_prefix("~").ok()?))
}

/// Works it out from the environment of a run that an older `gt` started, which stored none.
fn launch_found_in(run: &Run, configured: &Definition) -> Option<LaunchedAs> {
    let mut environment = ProcessStart::of(run.location.process.pid)?.environment;
    let (kind, runtime) = match environment.remove(RUNTIME_VARIABLE) {
        Some(runtime) => (AgentKind::Cli, Some(runtime)),
        None if configured.driven().is_some() && !environment.is_empty() => (AgentKind::Plain, None),
        None => return None,
    };
    let dir = environment.remove("PWD").unwrap_or_default().into();
    Some(LaunchedAs { kind, is_driven: runtime.is_some(), runtime, dir, stall_after: None })
}
