//! What the config says an agent is: its program, its folder and its environment.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::address::DEACON;
use crate::host::environment;
use crate::town::Town;
use crate::town::config::{AgentSettings, Config, RestartWhen, Runtime};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// `gt` itself.
    Builtin,
    Plain,
    /// An agent CLI. They share a login, and may be showing a question that Enter would answer.
    Cli,
}

pub struct Definition {
    pub kind: Kind,
    pub command: Vec<String>,
    pub dir: PathBuf,
    pub env: BTreeMap<String, String>,
    pub restart: RestartWhen,
    /// A folder that we chose is ours to make; a missing one that the user named is a mistake.
    pub dir_is_ours: bool,
}

impl Definition {
    /// `None` for an agent that is no longer in the config.
    pub fn find(town: &Town, config: &Config, address: &str) -> Option<Definition> {
        if address == DEACON {
            return Some(Definition::deacon(town, config));
        }
        let settings = config.agents.get(address)?;
        let mut env = settings.env.0.clone();
        env.extend(settings.prompt.clone().map(|prompt| ("GT_PROMPT".into(), prompt)));
        env.extend(address.split_once('/').map(|(rig, _)| ("GT_RIG".into(), rig.into())));
        let command = command_line(settings);
        let own_dir = || town.root().join("agents").join(address);
        Some(Definition {
            kind: kind_of(settings.runtime, &command),
            command,
            dir: settings.dir.as_ref().map_or_else(own_dir, |dir| expand(town, dir)),
            env,
            restart: settings.restart,
            dir_is_ours: settings.dir.is_none(),
        })
    }

    pub fn boot(town: &Town) -> Definition {
        Definition::builtin(town, ["boot", "triage"], town.boot_folder())
    }

    fn deacon(town: &Town, config: &Config) -> Definition {
        let settings = &config.settings.deacon;
        let mut deacon = Definition::builtin(town, ["deacon", "patrol"], town.root().join("deacon"));
        deacon.env = settings.env.0.clone();
        if let Some(command) = &settings.command {
            deacon.kind = kind_of(Some(settings.runtime), &command.0);
            deacon.command = command.0.clone();
        }
        deacon
    }

    fn builtin(town: &Town, words: [&str; 2], dir: PathBuf) -> Definition {
        let mut command = own_command(town);
        command.extend(words.map(String::from));
        let (kind, env, restart) = (Kind::Builtin, BTreeMap::new(), RestartWhen::Always);
        Definition { kind, command, dir, env, restart, dir_is_ours: true }
    }

    /// Changes when an edit would change what is launched.
    pub fn fingerprint(&self) -> String {
        // Which copy of `gt` started it is no edit.
        let command = if self.kind == Kind::Builtin { &[][..] } else { &self.command };
        let digest =
            Sha256::digest(serde_json::json!([command, self.dir.to_string_lossy(), self.env]).to_string());
        crate::text::hex(&digest[..8])
    }
}

/// The words that run `gt` on this town.
pub fn own_command(town: &Town) -> Vec<String> {
    vec![environment::own_binary(), "--town".into(), town.root_text()]
}

fn program_of(runtime: Runtime) -> Option<&'static str> {
    match runtime {
        Runtime::Builtin => None,
        Runtime::Claude => Some("claude"),
        Runtime::Codex => Some("codex"),
        Runtime::Gemini => Some("gemini"),
    }
}

fn kind_of(runtime: Option<Runtime>, command: &[String]) -> Kind {
    let program = command.first().and_then(|path| Path::new(path).file_name()?.to_str());
    let clis = [Runtime::Claude, Runtime::Codex, Runtime::Gemini];
    let is_cli = clis.into_iter().any(|cli| Some(cli) == runtime || program_of(cli) == program);
    if is_cli { Kind::Cli } else { Kind::Plain }
}

fn command_line(settings: &AgentSettings) -> Vec<String> {
    let mut words = match &settings.command {
        Some(command) => command.0.clone(),
        None => Vec::from_iter(settings.runtime.and_then(program_of).map(String::from)),
    };
    words.extend(settings.args.iter().cloned());
    match (settings.runtime, &settings.prompt) {
        (Some(Runtime::Claude | Runtime::Codex), Some(prompt)) => words.extend(["--".into(), prompt.clone()]),
        (Some(Runtime::Gemini), Some(prompt)) => words.push(format!("--prompt-interactive={prompt}")),
        (Some(Runtime::Builtin) | None, _) | (_, None) => {}
    }
    words
}

/// `~` is the home folder; a relative path starts at the town.
fn expand(town: &Town, path: &str) -> PathBuf {
    in_home(path).unwrap_or_else(|| town.root().join(path))
}

pub fn in_home(path: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(Path::new(path).strip_prefix("~").ok()?))
}
