//! The tables and keys of a runtime's file. docs/runtimes.md explains them to users.

use std::collections::BTreeMap;
use std::path::{Component, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::abilities::Ability;
use super::hook_format::HookFormat;
use super::screen::pattern::Pattern;
use super::screen::rules::ScreenRules;
use super::state::State;
use super::template::Template;
use super::turns::entries::LogFormat;
use super::turns::failures::FailureRule;
use super::turns::tool_call::WaitRule;
use super::usage::UsageFormat;
use crate::town::toml_file::{Period, delay};

/// The definition of how to launch and read one agent CLI.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Runtime {
    #[serde(skip)]
    pub name: String,
    /// The town's file for this runtime. `None` for an embedded runtime.
    #[serde(skip)]
    pub path: Option<PathBuf>,
    /// The program to run. The CLI's process is also recognised by this name.
    pub program: String,
    /// The CLI version that the file was tested with.
    pub tested_version: Option<String>,
    pub home: Option<Home>,
    /// The arguments that start a new conversation.
    pub launch: Vec<Template>,
    /// The arguments that resume a conversation.
    pub resume: Option<Vec<Template>>,
    /// The arguments that start a new conversation without a terminal.
    pub headless: Option<Vec<Template>>,
    /// The arguments that resume a conversation without a terminal.
    pub headless_resume: Option<Vec<Template>>,
    /// The CLI's own arguments that choose a conversation, which `gt agent add` refuses among an agent's `args`.
    #[serde(default)]
    pub conversation_flags: Vec<String>,
    /// A pattern for the command lines of servers that all of one user's sessions share.
    pub shared_processes: Option<Pattern>,
    /// How long one tool call may block, once the `deacon` setup has been applied.
    pub longest_wait: Option<Period>,
    /// The setup for every launch.
    #[serde(default)]
    pub always: Setup,
    /// The setup for an agent whose folder belongs to the town.
    #[serde(default)]
    pub own_folder: Setup,
    /// The setup for an agent that has `trust_folder`.
    #[serde(default)]
    pub trusted_folder: Setup,
    /// The setup for a CLI that is the Deacon.
    #[serde(default)]
    pub deacon: Setup,
    /// The setup for the Deacon and a witness, which leaves out the tools that they do not need.
    #[serde(default)]
    pub watcher: Setup,
    /// The setup for a refinery that runs in its worktree, which lets it edit the files there.
    #[serde(default)]
    pub refinery: Setup,
    #[serde(default)]
    pub first_run: FirstRun,
    pub login: Option<LoginCheck>,
    #[serde(default)]
    pub setting_warnings: Vec<SettingWarning>,
    /// The shell command for each hook, by the CLI's name for the event.
    #[serde(default)]
    pub hooks: BTreeMap<String, Template>,
    #[serde(default)]
    #[expect(dead_code, reason = "a hook reads it from the outline, and it is here to be checked")]
    pub(super) hook_format: HookFormat,
    pub ask: Option<Ask>,
    #[serde(default)]
    pub input: InputRules,
    pub status: Option<StatusFile>,
    #[serde(default)]
    pub transcript: LogFormat,
    /// How to read what the CLI prints when it runs headless.
    #[serde(default)]
    pub stream: LogFormat,
    pub usage: Option<UsageFormat>,
    #[serde(default)]
    pub waits: Vec<WaitRule>,
    #[serde(default)]
    pub failures: Vec<FailureRule>,
    #[serde(default)]
    pub exits: Vec<ExitRule>,
    #[serde(default)]
    pub screen: ScreenRules,
    /// What the CLI does not allow at all, each with the reason.
    #[serde(default)]
    pub lacks: BTreeMap<Ability, String>,
    /// What the CLI allows only in part, each with the limit.
    #[serde(default)]
    pub caveats: BTreeMap<Ability, String>,
    pub test: Option<StubSetup>,
}

/// The `[test]` table, which has the CLI use the stub model of `gt runtime test`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StubSetup {
    #[serde(default)]
    pub args: Vec<Template>,
    #[serde(default)]
    pub env: BTreeMap<String, Template>,
    /// The contents of the files to write, by their paths within the throw-away HOME.
    #[serde(default)]
    pub files: BTreeMap<PathBuf, Template>,
    /// The model's name for the shell tool and for its parameter, as `TOOL.PARAMETER`, if the stub does not know them.
    pub shell_tool: Option<String>,
    /// For a CLI that offers the model no tools: the reply that proposes a shell command, which is `{value}`.
    pub command_reply: Option<String>,
    /// The stub's error that stands for a usage limit. The default is `429`.
    pub limit_error: Option<String>,
}

/// Where the CLI keeps the user's settings and sessions.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Home {
    pub variable: Option<String>,
    pub default: String,
}

/// The flags, variables, files and instructions that are added to a launch.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Setup {
    /// The arguments that replace `{flags}` in the command line.
    pub flags: Vec<Template>,
    /// The arguments that go before the user's `args`, which can therefore override them.
    pub defaults: Vec<Template>,
    pub env: BTreeMap<String, Template>,
    /// The contents of the files to write, by path.
    pub files: BTreeMap<Template, Template>,
    /// The links to create. Each key is a path that belongs to `gt`, and its value is the user's path that it links to.
    pub mirrors: BTreeMap<Template, Template>,
    /// Whether `gt` answers the CLI's question about trusting the folder. It counts only in `[own_folder]`.
    pub answers_trust: bool,
    /// Text to add to the prompt for the agent's role.
    pub instructions: Option<String>,
}

/// A setting of the user's that gets in the way of `gt`, and what `gt doctor` says about it.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SettingWarning {
    /// The files in which the setting may be.
    pub files: Vec<Template>,
    pub pattern: Pattern,
    /// The rest of a sentence that begins with the file's path.
    pub says: String,
    pub remedy: String,
}

/// The `[first_run]` table of a runtime.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FirstRun {
    /// The signs that a person has set the CLI up: the paths of files, each with a pattern to find in it.
    pub unless: BTreeMap<Template, Pattern>,
    /// The setups, each by the variable that must be set for it to apply.
    pub with: BTreeMap<String, Setup>,
}

/// The `[login]` table of a runtime, which tells `gt doctor` whether a person has logged the CLI in.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LoginCheck {
    /// The variables of which any one stands for a login.
    #[serde(default)]
    pub variables: Vec<String>,
    /// The files that name further such variables, each with a pattern whose group `name` finds one. If they name any,
    /// `files` does not count.
    #[serde(default)]
    pub variables_in: BTreeMap<Template, Pattern>,
    /// The files of which any one stands for a login, each with a pattern to find in it.
    #[serde(default)]
    pub files: BTreeMap<Template, Pattern>,
    /// How to ask the CLI, if there is no such variable or file.
    pub status: Option<LoginStatus>,
    /// A sentence that says how to log in.
    pub remedy: String,
}

/// The command with which a CLI says whether it is logged in.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LoginStatus {
    pub args: Vec<String>,
    /// A pattern for the output of a CLI that is not.
    pub logged_out: Pattern,
}

/// How to ask the CLI one question on standard input, with no tools.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ask {
    pub args: Vec<Template>,
    /// A JSON pointer to the answer in the output. Without one, the output is the answer.
    pub answer: Option<String>,
    #[serde(default)]
    pub setup: Setup,
}

/// How to type into the CLI.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct InputRules {
    /// Whether a paste of several lines stays one message.
    pub bracketed_paste: bool,
    /// The key that sends a message, by its tmux name. The default is Enter.
    submit: Option<String>,
    /// The keys that interrupt a turn, by their tmux names.
    pub interrupt: Vec<String>,
    /// Whether an interruption can take the whole turn out of the conversation, with the message that began it.
    pub interrupt_drops_turn: bool,
    /// The keys that clear the input line, by their tmux names.
    pub clear_line: Vec<String>,
    /// The command that compacts the conversation.
    pub compact: Option<String>,
    /// How long after its launch the CLI is ready for a message.
    #[serde(deserialize_with = "delay")]
    pub settle: Duration,
    /// Whether `settle` counts from the session-start hook, and not from the launch.
    pub settles_after_hook: bool,
}

impl InputRules {
    /// Returns the tmux name of the key that sends a message.
    pub fn submit_key(&self) -> &str {
        self.submit.as_deref().unwrap_or("Enter")
    }
}

/// A JSON file in which the CLI says what it is doing.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatusFile {
    pub file: Template,
    /// The JSON key that holds the session id.
    pub session: Option<String>,
    pub states: Vec<StatusRule>,
}

/// A rule that reads one state from the status file.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatusRule {
    pub state: State,
    /// The values that the file's keys have in that state.
    pub when: BTreeMap<String, String>,
}

/// A rule that explains why a run exited, from its last lines of output.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExitRule {
    pub state: State,
    pub output: Pattern,
}

impl Runtime {
    /// Checks the rules that parsing alone does not enforce.
    pub fn check(&self) -> Result<(), String> {
        if self.program.trim().is_empty() {
            return Err("program is empty".into());
        }
        let mut error_states =
            self.exits.iter().map(|exit| exit.state).chain(self.failures.iter().map(|it| it.state));
        if !error_states.all(State::is_error) {
            return Err(
                "the state of an exit or a failure must be rate_limited, auth_error, context_full or api_error".into()
            );
        }
        self.transcript.check("transcript")?;
        self.stream.check("stream")?;
        if self.status.iter().flat_map(|status| &status.states).any(|rule| !rule.state.can_be_on_a_screen()) {
            return Err("status.states names a state that a CLI cannot report".into());
        }
        // `gt` never writes to the user's own folder, so a setup that can apply there may not use `{dir}`.
        let anywhere = [&self.always, &self.trusted_folder, &self.watcher, &self.refinery]
            .into_iter()
            .chain(self.first_run.with.values())
            .chain(self.ask.as_ref().map(|ask| &ask.setup));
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
        let leaves_home =
            |path: &&PathBuf| !path.components().all(|part| matches!(part, Component::Normal(_)));
        if let Some(path) = self.test.iter().flat_map(|test| test.files.keys()).find(leaves_home) {
            return Err(format!("{} in [test] must be a relative path, without `..`", path.display()));
        }
        self.screen.check()
    }
}
