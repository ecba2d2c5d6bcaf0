//! What the processes that we start inherit: our own binary, PATH, and no borrowed identity.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::process_list::{MARK_VARIABLE, SHARED_VARIABLE};

pub const RUNTIME_VARIABLE: &str = "GT_RUNTIME";
const NAMESPACE_VARIABLE: &str = "GT_PID_NAMESPACE";

/// Set for a formula's command, to the pid of the `gt` that runs the formula.
pub const FORMULA_VARIABLE: &str = "GT_FORMULA_PID";
/// Set for a daemon that systemd or launchd keeps alive.
pub const SERVICE_VARIABLE: &str = "GT_SERVICE";

/// What a service manager tells the daemon. With them, any descendant would pass for the service.
const OF_A_SERVICE: [&str; 7] = [
    SERVICE_VARIABLE,
    "NOTIFY_SOCKET",
    "WATCHDOG_USEC",
    "WATCHDOG_PID",
    "INVOCATION_ID",
    "JOURNAL_STREAM",
    "SYSTEMD_EXEC_PID",
];

/// Variables that describe the caller, and must not reach an agent.
const NOT_INHERITED: [&str; 14] = [
    FORMULA_VARIABLE,
    MARK_VARIABLE,
    SHARED_VARIABLE,
    RUNTIME_VARIABLE,
    NAMESPACE_VARIABLE,
    "GT_ROOT",
    "GT_ROLE",
    "GT_SESSION",
    "GT_RIG",
    "GT_PROMPT",
    "CLAUDECODE",
    "GEMINI_CLI_IN_SHELL",
    "GEMINI_CLI_NESTED_SESSION",
    "GEMINI_CLI_NO_RELAUNCH",
];

/// Every agent gets these unless its `env` says otherwise, since any of them may run Claude Code as a tool. Its agent
/// view starts one daemon for all of the user's sessions: ending an agent would end that daemon, and a conversation
/// that had moved into it would outlive the agent.
pub const AGENT_DEFAULTS: [(&str, &str); 1] = [("CLAUDE_CODE_DISABLE_AGENT_VIEW", "1")];

/// In the order in which they are tried.
pub const TOKEN_VARIABLES: [&str; 2] = ["GITHUB_TOKEN", "GH_TOKEN"];
pub const NATS_VARIABLE: &str = "GT_NATS_CREDENTIALS";
/// `gh auth token` prints these for an Enterprise Server.
const GH_TOKEN_VARIABLES: [&str; 2] = ["GH_ENTERPRISE_TOKEN", "GITHUB_ENTERPRISE_TOKEN"];

static INSTALLED_AT: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = env::current_exe().unwrap_or_default();
    // Linux adds this once the file has been replaced.
    path.to_str().and_then(|path| path.strip_suffix(" (deleted)")).map_or(path.clone(), PathBuf::from)
});

/// The absolute path that runs `gt`: whatever is installed now, else the image of this process.
pub fn own_binary() -> String {
    if cfg!(target_os = "linux") && !INSTALLED_AT.exists() {
        return format!("/proc/{}/exe", std::process::id());
    }
    INSTALLED_AT.to_string_lossy().into_owned()
}

/// `path` (else our own PATH) with our folder first, since other programs are called `gt` too.
pub fn path_with_own_folder(path: Option<&str>) -> String {
    let inherited = env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
    let inherited = inherited.to_string_lossy();
    let own = INSTALLED_AT.parent().and_then(Path::to_str).unwrap_or_default();
    let others = path.unwrap_or(&inherited).split(':').filter(|folder| *folder != own);
    std::iter::once(own).chain(others).collect::<Vec<_>>().join(":")
}

/// For a process that outlives its caller and must never pass for one of the caller's leftovers.
pub fn forget_caller(command: &mut Command) -> &mut Command {
    for variable in NOT_INHERITED.into_iter().chain(OF_A_SERVICE) {
        command.env_remove(variable);
    }
    without_tmux(without_token(command))
}

/// With these variables, a bare `tmux kill-server` would end the server that this process runs in.
pub fn without_tmux(command: &mut Command) -> &mut Command {
    command.env_remove("TMUX").env_remove("TMUX_PANE")
}

pub fn without_token(command: &mut Command) -> &mut Command {
    TOKEN_VARIABLES
        .iter()
        .chain(&GH_TOKEN_VARIABLES)
        .chain(&[NATS_VARIABLE])
        .fold(command, |command, variable| command.env_remove(variable))
}

/// For the daemon and its link to the fleet, after `forget_caller`.
pub fn with_nats_credentials(command: &mut Command) -> &mut Command {
    command.envs(env::var_os(NATS_VARIABLE).map(|credentials| (NATS_VARIABLE, credentials)))
}

/// What tells a `gt` that an agent CLI runs where it is.
pub fn of_agent_cli(runtime: &str) -> [(String, String); 2] {
    [(RUNTIME_VARIABLE.into(), runtime.into()), (NAMESPACE_VARIABLE.into(), pid_namespace())]
}

pub fn is_service() -> bool {
    env::var_os(SERVICE_VARIABLE).is_some()
}

pub fn is_under_agent_cli() -> bool {
    env::var_os(RUNTIME_VARIABLE).is_some()
}

/// Whether any town's agent, or an agent CLI that is nobody's, has left its variables.
pub fn shows_an_agent() -> bool {
    let signs = [MARK_VARIABLE, RUNTIME_VARIABLE, "GT_ROLE", "CLAUDECODE", "GEMINI_CLI", "CODEX_THREAD_ID"];
    signs.iter().any(|name| env::var_os(name).is_some_and(|value| !value.is_empty()))
}

/// In a CLI's sandbox no other process can be seen, so every agent would pass for dead.
pub fn is_sandboxed() -> bool {
    env::var(NAMESPACE_VARIABLE).is_ok_and(|at_launch| at_launch != pid_namespace())
}

/// Like `pid:[4026531836]`. It is empty where there are no pid namespaces.
pub fn pid_namespace() -> String {
    std::fs::read_link("/proc/self/ns/pid").unwrap_or_default().to_string_lossy().into_owned()
}

pub fn degraded_is_forced() -> bool {
    env::var("GT_DEGRADED").is_ok_and(|value| ["true", "1", "yes"].contains(&&*value.trim().to_lowercase()))
}
