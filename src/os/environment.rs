//! The environment of the processes that `gt` starts, and what this process's own environment says about it.
//!
//! A child does not get the caller's credentials, or the variables that would make it seem to be the caller.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::process_list::{self, MARK_VARIABLE, SHARED_VARIABLE};

/// The variable that holds an agent CLI's runtime name.
pub const RUNTIME_VARIABLE: &str = "GT_RUNTIME";
/// The variable that holds the pid namespace in which an agent CLI was launched.
const NAMESPACE_VARIABLE: &str = "GT_PID_NAMESPACE";
/// The variable that holds the pid of a run's main process.
pub const RUN_PID_VARIABLE: &str = "GT_RUN_PID";
/// The variable that holds the user's own home, for an agent whose `env` sets another `HOME`.
pub const USER_HOME_VARIABLE: &str = "GT_USER_HOME";

/// The variable that tells a formula's command the pid of the `gt` that runs the formula.
pub const FORMULA_VARIABLE: &str = "GT_FORMULA_PID";
/// The variable that is set for a daemon that systemd or launchd keeps alive.
pub const SERVICE_VARIABLE: &str = "GT_SERVICE";

/// The variables that a service manager sets for the daemon. A descendant that inherited them would be mistaken for the
/// service.
const SERVICE_MANAGER_VARIABLES: [&str; 7] = [
    SERVICE_VARIABLE,
    "NOTIFY_SOCKET",
    "WATCHDOG_USEC",
    "WATCHDOG_PID",
    "INVOCATION_ID",
    "JOURNAL_STREAM",
    "SYSTEMD_EXEC_PID",
];

/// Variables that describe the caller, and must not reach an agent.
const NOT_INHERITED: [&str; 15] = [
    RUN_PID_VARIABLE,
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

/// The variables that show that a process runs under an agent.
const AGENT_SIGNS: [&str; 6] =
    [MARK_VARIABLE, RUNTIME_VARIABLE, "GT_ROLE", "CLAUDECODE", "GEMINI_CLI", "CODEX_THREAD_ID"];

/// The variables that every agent gets unless its `env` overrides them.
///
/// Claude Code's agent view is turned off for all agents, since any of them may run Claude Code as a tool. That view
/// starts one daemon for all of the user's sessions. Ending an agent would end that daemon, and a conversation that had
/// moved into it would outlive the agent.
pub const AGENT_DEFAULTS: [(&str, &str); 1] = [("CLAUDE_CODE_DISABLE_AGENT_VIEW", "1")];

/// The variables that may hold the GitHub token, in the order in which they are tried.
pub const TOKEN_VARIABLES: [&str; 2] = ["GITHUB_TOKEN", "GH_TOKEN"];
/// The variable that may hold the credentials for the fleet's NATS server.
pub const NATS_VARIABLE: &str = "GT_NATS_CREDENTIALS";
/// The variables whose value `gh auth token` prints for a GitHub Enterprise Server.
const GH_TOKEN_VARIABLES: [&str; 2] = ["GH_ENTERPRISE_TOKEN", "GITHUB_ENTERPRISE_TOKEN"];

/// The prefixes of the variables that choose an agent's model provider, account or proxy.
const AGENT_VARIABLE_PREFIXES: [&str; 15] = [
    "ANTHROPIC_",
    "CLAUDE_CODE_USE_",
    "CLAUDE_CODE_OAUTH_",
    "OPENAI_",
    "CODEX_API_",
    "GEMINI_API_",
    "GOOGLE_",
    "COPILOT_GITHUB_",
    "COPILOT_PROVIDER_",
    "DASHSCOPE_",
    "OPENROUTER_",
    "AWS_",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
];
/// The variables by which a shell has chosen a version or an environment of its tools.
const TOOL_VARIABLES: [&str; 4] = ["VIRTUAL_ENV", "CONDA_PREFIX", "JAVA_HOME", "RUSTUP_TOOLCHAIN"];
/// The version managers that choose a version by a variable such as `PYENV_VERSION` or `ASDF_NODEJS_VERSION`.
const VERSION_MANAGERS: [&str; 5] = ["PYENV_", "RBENV_", "NODENV_", "ASDF_", "MISE_"];

/// Removes the variables that identify the caller, along with its credentials and its tmux variables. A process that
/// outlives its caller must never be mistaken for one of the caller's leftover processes.
pub fn remove_caller_variables(command: &mut Command) -> &mut Command {
    for variable in NOT_INHERITED.into_iter().chain(SERVICE_MANAGER_VARIABLES) {
        command.env_remove(variable);
    }
    without_tmux(without_token(command))
}

/// Removes the caller's variables, and every sign of an agent. The board needs this, since it acts for a person even if
/// an agent has run `gt up`.
pub fn as_person(command: &mut Command) -> &mut Command {
    AGENT_SIGNS.iter().fold(remove_caller_variables(command), Command::env_remove)
}

/// Removes tmux's variables. With them, a bare `tmux kill-server` would end the server that this process runs in.
pub fn without_tmux(command: &mut Command) -> &mut Command {
    command.env_remove("TMUX").env_remove("TMUX_PANE")
}

/// Removes the GitHub tokens and the NATS credentials.
pub fn without_token(command: &mut Command) -> &mut Command {
    TOKEN_VARIABLES
        .iter()
        .chain(&GH_TOKEN_VARIABLES)
        .chain(&[NATS_VARIABLE])
        .fold(command, |command, variable| command.env_remove(variable))
}

/// Passes the NATS credentials on again after they were removed. The daemon and its link to the fleet need them.
pub fn with_nats_credentials(command: &mut Command) -> &mut Command {
    command.envs(env::var_os(NATS_VARIABLE).map(|credentials| (NATS_VARIABLE, credentials)))
}

/// The variables to set for an agent CLI. They tell any `gt` command that the CLI runs which runtime it is under, and
/// in which pid namespace the CLI was launched.
pub fn agent_cli_variables(runtime: &str) -> [(String, String); 2] {
    [(RUNTIME_VARIABLE.into(), runtime.into()), (NAMESPACE_VARIABLE.into(), pid_namespace())]
}

/// Whether systemd or launchd started this process.
pub fn is_service() -> bool {
    env::var_os(SERVICE_VARIABLE).is_some()
}

/// Whether this process descends from an agent CLI that `gt` launched.
pub fn is_under_agent_cli() -> bool {
    env::var_os(RUNTIME_VARIABLE).is_some()
}

/// Whether the environment has the variables of an agent: one of any town, or an agent CLI that `gt` did not start.
pub fn has_agent_variables() -> bool {
    AGENT_SIGNS.iter().any(|name| env::var_os(name).is_some_and(|value| !value.is_empty()))
}

/// Whether this process runs in an agent CLI's sandbox, from which the town's processes cannot be seen or signalled. On
/// Linux a sandbox has its own pid namespace. On macOS it may not signal even the CLI that started it.
pub fn is_sandboxed() -> bool {
    let run = env::var(RUN_PID_VARIABLE).ok().and_then(|pid| pid.parse().ok()).filter(|pid| *pid > 0);
    env::var(NAMESPACE_VARIABLE).is_ok_and(|at_launch| at_launch != pid_namespace())
        || run.is_some_and(|pid| kill(Pid::from_raw(pid), None) == Err(Errno::EPERM))
}

/// The name of this process's pid namespace, like `pid:[4026531836]`. It is empty with the portable reader of
/// processes, so that a town never mixes the two readers, whose start times differ.
pub fn pid_namespace() -> String {
    let link = std::fs::read_link("/proc/self/ns/pid").ok().filter(|_| !process_list::is_portable());
    link.unwrap_or_default().to_string_lossy().into_owned()
}

/// Whether `GT_DEGRADED` tells `gt` to run without tmux.
pub fn degraded_is_forced() -> bool {
    env::var("GT_DEGRADED").is_ok_and(|value| ["true", "1", "yes"].contains(&&*value.trim().to_lowercase()))
}

/// Expands a path that starts with `~`. Returns `None` for any other path, or if the home folder is not known.
pub fn in_home(path: &str) -> Option<PathBuf> {
    Some(user_home()?.join(Path::new(path).strip_prefix("~").ok()?))
}

/// The home of the town's user. A `~` in town.toml means this, also in a `gt` that runs under an agent with its own `HOME`.
pub fn user_home() -> Option<PathBuf> {
    env::var_os(USER_HOME_VARIABLE).map(PathBuf::from).or_else(env::home_dir)
}

/// The names of this shell's variables that choose an agent's provider, account or proxy.
pub fn variables_for_agents() -> Vec<String> {
    names_of_variables(|name| {
        AGENT_VARIABLE_PREFIXES.iter().any(|start| name.to_uppercase().starts_with(start))
    })
}

/// The names of this shell's variables that choose which version of a tool runs.
pub fn variables_for_tools() -> Vec<String> {
    let is_version =
        |name: &str| name.ends_with("_VERSION") && VERSION_MANAGERS.iter().any(|it| name.starts_with(it));
    names_of_variables(|name| TOOL_VARIABLES.contains(&name) || is_version(name))
}

/// The sorted names of the variables that have a value, and that `is_wanted` accepts.
fn names_of_variables(is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let given =
        env::vars_os().filter(|(_, value)| !value.is_empty()).filter_map(|(name, _)| name.into_string().ok());
    let mut names = Vec::from_iter(given.filter(|name| is_wanted(name)));
    names.sort();
    names
}
