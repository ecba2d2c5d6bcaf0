//! The checks of the programs that the town runs: tmux and the agent CLIs.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::check::DoctorCheck;
use crate::address::{self, DEACON};
use crate::agent::model::definition::Definition;
use crate::os::{environment, exec, tmux};
use crate::rig::Rig;
use crate::runtime::Runtime;
use crate::text;
use crate::town::Town;
use crate::town::config::Config;

/// The time allowed for `--version`. A CLI that runs on Node.js takes seconds to load.
const VERSION_DEADLINE: Duration = Duration::from_secs(30);

/// Checks that a recent enough tmux is installed and in use, and that the town's tmux server answers.
pub fn tmux(town: Option<&Town>) -> DoctorCheck {
    let remedy = "Install tmux 3.2 or later. Without it agents have no terminal, and gt cannot see their \
                  questions or usage limits.";
    let version = match tmux::version() {
        Ok(version) => version,
        Err(error) => return DoctorCheck::warning("tmux", error, remedy),
    };
    if let Some(server) = town.map(Town::tmux) {
        if let Err(error) = server.list() {
            return DoctorCheck::error("tmux", error, tmux::REPLACE_SERVER);
        }
        if let Some(mismatch) = server.server().and_then(|process| server.version_mismatch(process.pid)) {
            let effect = match mismatch.servers_program {
                Some(_) => "`gt attach` uses the server's own program, but a plain `tmux attach` may fail",
                None => "`gt attach` may fail",
            };
            return DoctorCheck::warning("tmux", format!("{mismatch}; {effect}"), tmux::REPLACE_SERVER);
        }
    }
    if environment::degraded_is_forced() {
        return DoctorCheck::warning(
            "tmux",
            format!("{version}, but GT_DEGRADED is set"),
            "Unset it to use tmux.",
        );
    }
    DoctorCheck::ok("tmux", version)
}

/// The definitions of the Deacon, the agents and each rig's worker, each with the name to show for it.
pub fn definitions(town: &Town, config: &Config) -> Vec<(String, Definition)> {
    let agents =
        [DEACON.to_owned()].into_iter().chain(config.agents.keys().cloned()).map(|it| (it.clone(), it));
    let workers =
        Rig::all(config).map(|rig| (format!("{}'s worker", rig.name), address::of_worker(rig.name, 1)));
    // In a town with a fleet, the hosts run the workers and check their programs.
    let runs_workers = !config.runs_workers_on_hosts(town);
    agents
        .chain(workers.filter(|_| runs_workers))
        .filter_map(|(name, at)| Some((name, Definition::find(town, config, &at)?)))
        .collect()
}

/// Finds `program` in the agent's own `path`, if it has one.
fn in_own_path(definition: &Definition, program: &str) -> Option<PathBuf> {
    which::which_in(program, Some(definition.path.as_ref()?), &definition.dir).ok()
}

/// One agent's use of a runtime.
struct RuntimeUse {
    runtime: String,
    /// The name to show for the agent, or for Boot.
    user: String,
    /// The runtime's program in the agent's own `path`.
    own_copy: Option<PathBuf>,
}

/// Lists each use of a runtime whose program is looked for on `gt`'s own PATH, at least as a last resort.
fn runtimes_in_use(town: &Town, config: &Config) -> Vec<RuntimeUse> {
    let by_path = |(name, definition): (String, Definition)| {
        let is_on_our_path = definition.command.is_empty() && !definition.env.contains_key("PATH");
        let cli = definition.driven().filter(|cli| is_on_our_path && cli.adopted.is_none())?;
        let runtime = Runtime::load_cached(town, &cli.runtime).ok();
        let own_copy = runtime.and_then(|runtime| in_own_path(&definition, &runtime.program));
        Some(RuntimeUse { runtime: cli.runtime.clone(), user: name, own_copy })
    };
    let boot = config.settings.boot.runtime.cli().filter(|_| config.settings.boot.command.is_none());
    definitions(town, config)
        .into_iter()
        .filter_map(by_path)
        .chain(boot.map(|it| RuntimeUse { runtime: it.into(), user: "Boot".into(), own_copy: None }))
        .collect()
}

/// The names of the programs that the town's service must find on its PATH.
pub fn needed_on_path(town: &Town, config: &Config) -> Vec<String> {
    let runtimes = runtimes_in_use(town, config)
        .into_iter()
        .filter(|it| it.own_copy.is_none())
        .filter_map(|it| Runtime::load_or_embedded(town, &it.runtime).ok());
    let commands = definitions(town, config).into_iter().filter_map(|(_, it)| {
        it.command.first().filter(|program| in_own_path(&it, program).is_none()).cloned()
    });
    let named = runtimes.map(|runtime| runtime.program).chain(commands).filter(|name| !name.contains('/'));
    let mut programs = Vec::from_iter(named.chain(["tmux".into()]));
    programs.sort();
    programs.dedup();
    programs
}

/// Checks the program of every known runtime, in parallel.
pub fn agent_clis(town: Option<&Town>, config: Option<&Config>) -> Vec<DoctorCheck> {
    let in_use = town.zip(config).map(|(town, config)| runtimes_in_use(town, config)).unwrap_or_default();
    let check = |name: &String| {
        let uses = Vec::from_iter(in_use.iter().filter(|it| it.runtime == *name));
        // The copy that the first agent runs is checked, since it may not be this shell's.
        let own_copy = uses.first().and_then(|it| it.own_copy.clone());
        let users =
            Vec::from_iter(uses.iter().filter(|it| it.own_copy == own_copy).map(|it| it.user.as_str()));
        match Runtime::load(town, name) {
            Ok(runtime) => agent_cli(&runtime, own_copy, &text::shorten(&users.join(", "), 100)),
            Err(error) => DoctorCheck::error(name, error, "Fix that file, or delete it."),
        }
    };
    let names = Runtime::names(town);
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(names.iter().map(|name| scope.spawn(move || check(name))));
        threads.into_iter().filter_map(|thread| thread.join().ok()).collect()
    })
}

/// Checks that a runtime's program is installed, and is the tested version. `users` names the agents that need it, and
/// is empty if none does.
fn agent_cli(
    Runtime { name, program, tested_version, .. }: &Runtime,
    own_copy: Option<PathBuf>,
    users: &str,
) -> DoctorCheck {
    let Some(path) = own_copy.or_else(|| which::which(program).ok()) else {
        return match users {
            "" => DoctorCheck::skipped(name, "not on the PATH, and nothing needs it there"),
            _ => DoctorCheck::error(
                name,
                format!("{program} is not on the PATH, and is needed for {users}"),
                "Install it, or give the agent's `command` its path.",
            ),
        };
    };
    let version = match version_of(&path) {
        Ok(version) => version,
        Err(why) => {
            let report = if users.is_empty() { DoctorCheck::warning } else { DoctorCheck::error };
            return report(name, format!("`{} --version` {why}", path.display()), "Install it again.");
        }
    };
    match tested_version {
        Some(tested) if *tested != version => DoctorCheck::warning(
            name,
            format!("{version}, but gt was tested with {tested}"),
            format!(
                "Run `gt runtime test {name}`. If that fails, install {tested}, or adapt the runtime file that \
                 `gt runtime show {name}` prints."
            ),
        ),
        Some(_) => DoctorCheck::ok(name, format!("{version}, the tested version")),
        None => DoctorCheck::ok(name, version),
    }
}

/// Runs `program --version` and returns the version number. The error is a phrase that follows the command.
fn version_of(program: &PathBuf) -> Result<String, String> {
    let mut command = Command::new(program);
    environment::remove_caller_variables(&mut command).arg("--version");
    let output = exec::run(command, b"", VERSION_DEADLINE).map_err(|error| error.to_string())?;
    if !output.succeeded() {
        return Err(output.failure());
    }
    // pi prints its version on standard error.
    let printed = output.stdout + &output.stderr;
    let mut words = printed.split_whitespace().map(|word| word.trim_start_matches('v').trim_end_matches('.'));
    let number =
        words.find(|word| word.starts_with(|first: char| first.is_ascii_digit()) && word.contains('.'));
    number.map(|number| text::shorten(number, 40)).ok_or("printed no version number".into())
}
