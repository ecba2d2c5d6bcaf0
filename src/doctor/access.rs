//! The checks of what agents can reach: their folders, their programs and their logins.
//!
//! A running daemon makes these checks itself, because agents have its environment and its permissions. A service lacks
//! the shell's variables, and macOS may refuse it the Keychain, or a folder such as ~/Documents.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use super::check::DoctorCheck;
use super::programs;
use crate::agent::lifecycle::program::find_program;
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::AgentKind;
use crate::daemon::access_probe;
use crate::os::clock;
use crate::runtime::Runtime;
use crate::town::Town;
use crate::town::config::Config;

const REFUSED_FOLDER: &str = if cfg!(target_os = "macos") {
    "Move it out of Desktop, Documents and Downloads, or give gt Full Disk Access under Privacy & Security in System \
     Settings."
} else {
    "Correct its permissions."
};

/// Returns the problems that the daemon finds or, if it cannot be asked, those that this process finds.
pub fn problems(town: &Town, config: &Config) -> Vec<DoctorCheck> {
    let is_ticking =
        town.daemon_state().is_some_and(|it| !it.is_overdue(config.settings.daemon.tick, clock::now()));
    let answer = is_ticking.then(|| access_probe::ask_daemon(town).ok()).flatten();
    let of_daemon = answer.and_then(|answer| serde_json::from_str(&answer).ok());
    of_daemon.unwrap_or_else(|| problems_from_here(town, config, "this shell"))
}

/// Returns the problems that agents would have if this process started them. `place` names this process.
pub fn problems_from_here(town: &Town, config: &Config, place: &str) -> Vec<DoctorCheck> {
    let mut checks = Vec::new();
    let mut logins_tried = BTreeSet::new();
    for (name, definition) in programs::definitions(town, config) {
        if definition.kind == AgentKind::Builtin || definition.adopted().is_some() {
            continue;
        }
        checks.extend(folder(&name, &definition, place));
        // A worker's relative path cannot be checked, because it starts in a worktree that does not exist yet.
        let is_in_worktree =
            |program: &String| is_worker(&name) && program.contains('/') && !program.starts_with(['/', '~']);
        let runtime = definition.driven().and_then(|cli| Runtime::load_cached(town, &cli.runtime).ok());
        // A wrapper may log its CLI in by itself.
        let runtime = runtime.filter(|_| definition.command.is_empty());
        let program = runtime.as_ref().map(|it| &it.program).or(definition.command.first());
        let Some(program) = program.filter(|program| !is_in_worktree(program)) else { continue };
        let path = definition.search_path(town);
        match (find_program(std::slice::from_ref(program), &definition.dir, &path), &runtime) {
            (Err(error), _) => checks.push(DoctorCheck::error(
                runtime.as_ref().map_or("agents", |it| &it.name),
                format!("{name}: {error:#}, as seen from {place}"),
                "Install it, or correct `command` or `path` in town.toml.",
            )),
            (Ok(file), Some(runtime)) => {
                let mut env = definition.env.clone();
                env.retain(|name, _| !name.starts_with("GT_"));
                env.insert("PATH".into(), path);
                let is_set_up_by_gt = town.is_host() && runtime.first_run.has_key(&env);
                let is_new = logins_tried.insert((file.clone(), env.clone()));
                if is_new && !is_set_up_by_gt && runtime.is_logged_out(&file, &definition.dir, &env) {
                    checks.push(logged_out(runtime, &name, place));
                }
            }
            (Ok(_), None) => {}
        }
    }
    checks
}

fn is_worker(name: &str) -> bool {
    name.ends_with("'s worker")
}

fn folder(name: &str, definition: &Definition, place: &str) -> Option<DoctorCheck> {
    let error = definition.dir.read_dir().err().filter(|_| !is_worker(name))?;
    let subject = format!("the folder of {name}, {},", definition.dir.display());
    match error.kind() {
        ErrorKind::NotFound if definition.dir_is_ours => None,
        ErrorKind::NotFound | ErrorKind::NotADirectory => Some(DoctorCheck::error(
            "agents",
            format!("{subject} does not exist"),
            "Create it, or correct `dir` in town.toml.",
        )),
        _ => Some(DoctorCheck::error(
            "agents",
            format!("{subject} cannot be read from {place}: {error}"),
            REFUSED_FOLDER,
        )),
    }
}

fn logged_out(runtime: &Runtime, user: &str, place: &str) -> DoctorCheck {
    let remedy = runtime.login.as_ref().map_or("", |login| &login.remedy);
    DoctorCheck::warning(
        &runtime.name,
        format!("it is not logged in, as seen from {place}, so {user} cannot work"),
        format!("{remedy} A key in a variable must be set where the town is started."),
    )
}
