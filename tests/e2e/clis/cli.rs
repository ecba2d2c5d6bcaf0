//! The real agent CLIs, and what differs between them in a test.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::LazyLock;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::harness::*;

static USUAL_CLIS: LazyLock<String> = LazyLock::new(|| install_clis(&[]));
static ALL_CLIS: LazyLock<String> = LazyLock::new(|| install_clis(&["all"]));

/// Runs `scripts/install-clis`, and returns the folder with the CLIs.
pub fn install_clis(args: &[&str]) -> String {
    let mut installer = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/install-clis"));
    installer.args(args);
    run(installer, b"").expect_success().trim().to_owned()
}

/// One of the real agent CLIs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cli {
    Claude,
    Codex,
    Gemini,
    OpenCode,
    Copilot,
    Qwen,
    Pi,
    Aider,
}

/// A runtime's `[test]` table, which points its CLI at the stub.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct StubSetup {
    pub args: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub files: BTreeMap<String, String>,
}

impl Cli {
    pub fn name(self) -> &'static str {
        ["claude", "codex", "gemini", "opencode", "copilot", "qwen", "pi", "aider"][self as usize]
    }

    /// Returns the argument that belongs to this CLI, in a test that only these three run.
    pub fn pick<T>(self, claude: T, codex: T, gemini: T) -> T {
        match self {
            Cli::Claude => claude,
            Cli::Codex => codex,
            Cli::Gemini => gemini,
            _ => panic!("the test has no case for {}", self.name()),
        }
    }

    /// Returns the folder that has the CLI, which is installed on first use.
    pub fn folder(self) -> &'static str {
        if matches!(self, Cli::Qwen | Cli::Aider) { &ALL_CLIS } else { &USUAL_CLIS }
    }

    pub fn stub_setup(self) -> StubSetup {
        let path = format!("{}/runtimes/{}.toml", env!("CARGO_MANIFEST_DIR"), self.name());
        let runtime: toml::Table = std::fs::read_to_string(path).unwrap().parse().unwrap();
        runtime["test"].clone().try_into().unwrap()
    }

    /// Returns the arguments that the CLI needs in the lab.
    pub fn args(self) -> Vec<String> {
        self.stub_setup().args
    }

    /// Returns the step of a play in which the model runs a shell command.
    pub fn shell_step(self, command: &str) -> Value {
        let script = format!("text(await tools.exec_command({}))", json!({ "cmd": command }));
        let input = json!({ "command": command });
        let call = match self {
            Cli::Claude => json!(["Bash", input]),
            Cli::Codex => json!(["exec", script]),
            Cli::Gemini | Cli::Qwen => json!(["run_shell_command", input]),
            Cli::OpenCode | Cli::Copilot => json!(["bash", { "command": command, "description": "Run it" }]),
            Cli::Pi | Cli::Aider => json!(["bash", input]),
        };
        json!({ "calls": [call] })
    }

    /// Returns the step of a play in which the model runs a `gt` command, in the way that its prompt asks for.
    pub fn gt_step(self, command: &str) -> Value {
        let input =
            json!({ "cmd": command, "sandbox_permissions": "require_escalated", "justification": "gt" });
        let script = format!("text(await tools.exec_command({input}))");
        if self == Cli::Codex { json!({ "calls": [["exec", script]] }) } else { self.shell_step(command) }
    }

    /// Returns the lines that make a table in `town.toml` run this CLI.
    pub fn config_lines(self) -> String {
        format!("runtime = '{}'\nargs = {}\n", self.name(), json!(self.args()))
    }

    /// Like `config_lines`, but the CLI runs any shell command without asking.
    pub fn config_lines_with_shell(self) -> String {
        let args = match self {
            Cli::Claude => vec!["--permission-mode=manual", "--allowedTools=Bash"],
            Cli::Codex => vec!["--sandbox=workspace-write"],
            Cli::Gemini => vec!["--model=gemini-3.8-flash", "--yolo"],
            Cli::Qwen | Cli::Copilot => vec!["--yolo"],
            Cli::OpenCode => vec!["--auto"],
            Cli::Pi | Cli::Aider => vec![],
        };
        format!("runtime = '{}'\nargs = {}\n", self.name(), json!(args))
    }
}
