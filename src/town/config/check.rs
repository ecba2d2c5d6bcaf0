//! Validation of town.toml beyond what its types enforce: names, runtimes, and rules that involve several keys.

use std::collections::HashMap;

use toml::Spanned;

use super::safety::RigSettings;
use super::schema::{AgentSettings, RuntimeName, Settings};
use crate::text;
use crate::town::toml_file::TomlError;

const RESERVED_NAMES: [&str; 5] = ["overseer", "deacon", "boot", "daemon", "hq"];
const LONGEST_NAME: usize = 64;

/// Returns the first mistake in `settings` as an error. `runtimes` has the names of the known runtimes.
pub fn check(settings: &Settings, runtimes: &[String]) -> Result<(), TomlError> {
    let thresholds = settings.deacon.thresholds();
    if let Some(very_stale) = &settings.deacon.very_stale
        && thresholds.very_stale < thresholds.stale
    {
        return Err(TomlError::at(very_stale.span(), "very_stale must not be shorter than stale"));
    }
    for name in settings.agents.keys().chain(settings.rigs.keys()) {
        check_name(name.get_ref()).map_err(|why| TomlError::at(name.span(), why))?;
    }
    for (name, rig) in &settings.rigs {
        check_repository(rig.repo.get_ref()).map_err(|why| TomlError::at(rig.repo.span(), why))?;
        // The value is not quoted, since it is the key itself.
        if rig.app.as_ref().is_some_and(|app| app.key_file.contains("PRIVATE KEY")) {
            return Err(TomlError::at(
                name.span(),
                "key_file must be the path of the key's file, and not the key",
            ));
        }
        let has_empty_name = rig.required_checks.iter().any(|check| check.trim().is_empty());
        if has_empty_name || (rig.own_gate && rig.required_checks.is_empty()) {
            let cause = if has_empty_name { "lists an empty name" } else { "has own_gate" };
            let why = format!("rig {} {cause}, so it needs required_checks = [\"NAME\"]", name.get_ref());
            return Err(TomlError::at(name.span(), why));
        }
    }

    settings.notify.check()?;
    if let Some(fleet) = &settings.fleet {
        fleet.check()?;
        let judge = fleet.ephemeral.as_ref().and_then(|ephemeral| ephemeral.judge.as_ref());
        judge.map_or(Ok(()), |judge| check_runtime(&judge.runtime, runtimes))?;
    }
    let agent_runtimes = every_agent(settings).map(|(_, _, agent)| &agent.runtime);
    let worker_runtimes = settings.rigs.values().filter_map(|rig| Some(&rig.worker.as_ref()?.runtime));
    for runtime in [&settings.boot.runtime, &settings.deacon.runtime]
        .into_iter()
        .chain(agent_runtimes)
        .chain(worker_runtimes)
    {
        check_runtime(runtime, runtimes)?;
    }

    let mut sessions = HashMap::new();
    for (owner, address, agent) in every_agent(settings) {
        check_agent(agent).map_err(|why| TomlError::at(owner.span(), format!("agent {address} {why}")))?;
        // Lock and log files are named after sessions, and some file systems ignore case.
        if let Some(other) = sessions.insert(address.replace('/', "-").to_lowercase(), address.clone()) {
            return Err(TomlError::at(
                owner.span(),
                format!("{address} and {other} would share a session; rename one"),
            ));
        }
    }
    Ok(())
}

/// Checks the name of an agent or a rig.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
    if name.is_empty() || name.len() > LONGEST_NAME || name.starts_with('-') || !name.chars().all(is_plain) {
        return Err(format!(
            "{name:?} cannot be a name: use up to {LONGEST_NAME} letters, digits, `_` and `-`, with no `-` first"
        ));
    }
    let lowercase = name.to_lowercase();
    if RESERVED_NAMES.contains(&lowercase.as_str()) || ["hq-deacon", "gt-boot"].contains(&lowercase.as_str())
    {
        return Err(format!("the name `{name}` is gt's own; choose another"));
    }
    Ok(())
}

/// Checks that `repo` has the form `owner/name`.
pub fn check_repository(repo: &str) -> Result<(), &'static str> {
    let is_word =
        |part: &str| !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    match repo.split_once('/') {
        Some((owner, name)) if is_word(owner) && is_word(name) => Ok(()),
        Some(_) | None => Err("repo must be written as \"owner/name\""),
    }
}

fn check_runtime(runtime: &RuntimeName, known: &[String]) -> Result<(), TomlError> {
    let (Some(given), Some(name)) = (&runtime.0, runtime.cli()) else { return Ok(()) };
    if known.iter().any(|known| known == name) {
        return Ok(());
    }
    let hint = match text::closest_names(name, known.iter().map(String::as_str).chain([RuntimeName::BUILTIN]))
        .first()
    {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => {
            format!("the known ones are {}, and a file in the town's runtimes/ adds one", known.join(", "))
        }
    };
    Err(TomlError::at(given.span(), format!("unknown runtime `{name}`; {hint}")))
}

/// Checks one agent's table. The error text is meant to follow the agent's name.
fn check_agent(agent: &AgentSettings) -> Result<(), &'static str> {
    if agent.runtime.0.is_some() && agent.runtime.cli().is_none() {
        return Err(
            "cannot be `builtin`: only Boot and the Deacon can; use a CLI such as claude, or a command",
        );
    }
    if agent.adopt.is_some() && (agent.runtime.cli().is_none() || agent.command.is_some()) {
        return Err("is adopted, so it needs a runtime and takes no command");
    }
    if agent.runtime.cli().is_none() && agent.command.is_none() {
        return Err("needs a command, like command = [\"program\", \"argument\"], or a runtime");
    }
    if agent
        .args
        .iter()
        .chain(&agent.prompt)
        .chain(&agent.dir)
        .chain(&agent.path)
        .any(|text| text.contains('\0'))
    {
        return Err("has a NUL character in its args, prompt, dir or path");
    }
    Ok(())
}

/// Every agent that is kept running, as the name of the table that declares it, its address and its settings.
pub fn every_agent(settings: &Settings) -> impl Iterator<Item = (&Spanned<String>, String, &AgentSettings)> {
    let standalone = settings.agents.iter().map(|(name, agent)| (name, name.get_ref().clone(), agent));
    let rig_agents = settings.rigs.iter().flat_map(|(name, RigSettings { witness, refinery, .. })| {
        let roles = [("witness", witness), ("refinery", refinery)].into_iter();
        roles.filter_map(move |(role, agent)| {
            Some((name, format!("{}/{role}", name.get_ref()), agent.as_ref()?))
        })
    });
    standalone.chain(rig_agents)
}

/// Warnings about settings that are valid but will not do what their author may expect.
pub fn notices(settings: &Settings) -> Vec<String> {
    let any_rig = |test: fn(&RigSettings) -> bool| settings.rigs.values().any(test);
    let deacon = &settings.deacon;
    let notices = [
        (
            every_agent(settings).any(|(_, _, agent)| agent.bare_cli().is_some() && agent.prompt.is_some()),
            "an agent CLI that has a command but no runtime is never given its prompt; add a runtime to its table",
        ),
        (
            deacon.command.is_none() && deacon.cycle >= deacon.thresholds().very_stale,
            "deacon.cycle is not shorter than deacon.very_stale, so a healthy Deacon will look hung",
        ),
        (
            any_rig(|rig| (rig.path.is_some() || rig.worker.is_some()) && rig.worker().is_none()),
            "a rig claims no issue until it has both a path and a worker table with a runtime or a command",
        ),
        (
            any_rig(|rig| {
                rig.worker().is_some_and(|it| it.dir.is_some() || it.restart != Default::default())
            }),
            "a worker runs in its worktree until its step is over, so its dir and restart have no effect",
        ),
        (
            any_rig(|rig| rig.worker().and_then(|it| it.budget).is_some_and(|it| it.sets_window())),
            "a worker's budget is for its whole issue, so its `per` has no effect",
        ),
        (
            every_agent(settings)
                .map(|(_, _, agent)| agent)
                .chain(settings.rigs.values().filter_map(RigSettings::worker))
                .any(|agent| agent.budget.is_some() && agent.runtime_name().is_none()),
            "gt cannot count the tokens of a plain command, so its budget has no effect",
        ),
        (
            any_rig(|rig| rig.api_url.as_ref().is_some_and(|address| address.is_readable_in_transit())),
            "a rig's api_url starts with http://, so the token crosses the network in the clear",
        ),
        (
            settings
                .fleet
                .as_ref()
                .is_some_and(|fleet| fleet.url.is_readable_in_transit(fleet.has_certificates())),
            "fleet.url is plain text, so jobs and the NATS credentials cross the network in the clear; \
             use tls:// or wss://",
        ),
    ];
    notices.into_iter().filter(|(applies, _)| *applies).map(|(_, notice)| notice.to_owned()).collect()
}
