//! The tables and keys of a runtime's file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::screen::pattern::Pattern;
use super::screen::rules::ScreenRules;
use super::state::State;
use super::template::Template;
use crate::town::toml_file::{Period, delay};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Runtime {
    #[serde(skip)]
    pub name: String,
    /// The town's own file; `None` for an embedded runtime.
    #[serde(skip)]
    pub path: Option<PathBuf>,
    pub program: String,
    pub tested_version: Option<String>,
    pub home: Option<Home>,
    pub launch: Vec<Template>,
    pub resume: Option<Vec<Template>>,
    pub headless: Option<Vec<Template>>,
    pub headless_resume: Option<Vec<Template>>,
    /// Command lines of servers that every session of one user shares.
    pub shared_processes: Option<Pattern>,
    /// How long one tool call may wait, once `deacon` has been applied.
    pub longest_wait: Option<Period>,
    #[serde(default)]
    pub always: Setup,
    #[serde(default)]
    pub own_folder: Setup,
    #[serde(default)]
    pub deacon: Setup,
    /// Shell commands, by the CLI's name for the event.
    #[serde(default)]
    pub hooks: BTreeMap<String, Template>,
    pub ask: Option<Ask>,
    #[serde(default)]
    pub input: InputRules,
    pub status: Option<StatusFile>,
    #[serde(default)]
    pub transcript: Transcript,
    #[serde(default)]
    pub exits: Vec<ExitRule>,
    #[serde(default)]
    pub screen: ScreenRules,
}

/// Where the CLI keeps the user's settings and sessions.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Home {
    pub variable: Option<String>,
    pub default: String,
}

/// What a launch is given besides its command line.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Setup {
    pub flags: Vec<Template>,
    pub env: BTreeMap<String, Template>,
    pub files: BTreeMap<Template, Template>,
    /// Paths of ours, each with the user's path that it links to.
    pub mirrors: BTreeMap<Template, Template>,
    /// Added to the role's prompt.
    pub instructions: Option<String>,
}

/// One question with no tools, read from standard input.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ask {
    pub args: Vec<Template>,
    /// A JSON pointer to the answer in the output. Without one, the output is the answer.
    pub answer: Option<String>,
    #[serde(default)]
    pub setup: Setup,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct InputRules {
    /// A paste of several lines stays one message.
    pub bracketed_paste: bool,
    pub interrupt: Vec<String>,
    pub clear_line: Vec<String>,
    pub compact: Option<String>,
    /// How long after its launch an input box is ready for a message.
    #[serde(deserialize_with = "delay")]
    pub settle: Duration,
    /// Count that from its session-start hook instead.
    pub settles_after_hook: bool,
}

/// A JSON file in which the CLI says what it is doing.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatusFile {
    pub file: Template,
    /// The key of the session's id.
    pub session: Option<String>,
    pub states: Vec<StatusRule>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatusRule {
    pub state: State,
    pub when: BTreeMap<String, String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Transcript {
    /// A glob, for when no hook has named the file.
    pub file: Option<Template>,
    /// Entries that are no progress.
    pub noise: Option<Pattern>,
}

/// Why a run exited, from its last words.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExitRule {
    pub state: State,
    pub output: Pattern,
}

impl Runtime {
    pub fn check(&self) -> Result<(), String> {
        if self.program.trim().is_empty() {
            return Err("program is empty".into());
        }
        if self.exits.iter().any(|exit| !exit.state.is_error()) {
            return Err("the state of an exit is rate_limited, auth_error, context_full or api_error".into());
        }
        if self.status.iter().flat_map(|status| &status.states).any(|rule| !rule.state.can_be_on_a_screen()) {
            return Err("status.states names a state that a CLI cannot report".into());
        }
        // The user's own folder is never written to.
        let anywhere = [&self.always].into_iter().chain(self.ask.as_ref().map(|ask| &ask.setup));
        let setups =
            anywhere.map(|setup| (setup, false)).chain([(&self.own_folder, true), (&self.deacon, true)]);
        for (setup, owns_dir) in setups {
            let is_ours = |path: &&Template| path.is_below("own") || (owns_dir && path.is_below("dir"));
            if let Some(path) = setup.files.keys().chain(setup.mirrors.keys()).find(|path| !is_ours(path)) {
                return Err(format!(
                    "{path} must be below {{own}}, or below {{dir}} in [own_folder] and [deacon]"
                ));
            }
        }
        self.screen.check()
    }
}
