//! Alerts about problems that agents share. Each problem raises one alert for the whole town.

use std::time::Duration;

use anyhow::Result;

use super::alerts;
use crate::address::DEACON;
use crate::agent::delivery::mailing::brake;
use crate::agent::delivery::queue;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::clock;
use crate::runtime::Runtime;
use crate::runtime::state::State;
use crate::{notify, text};

/// The time for which every agent must be idle before that is reported. It is long enough for an announcement of mail
/// to take effect.
const ALL_IDLE_FOR: Duration = Duration::from_secs(30);

/// Raises or resolves each of the town-wide alerts.
pub fn report(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    report_logins(context, agents)?;
    report_idle_town(context, agents)?;
    brake::review(context)?;
    report_broken_files(context)
}

/// Returns true if the agent's login or API key has been refused.
pub fn is_locked_out(agent: &AgentSnapshot) -> bool {
    let failures = agent
        .watch
        .as_ref()
        .and_then(|watch| watch.failure_series.as_ref())
        .filter(|_| agent.pid().is_some() || agent.is_back_soon());
    failures.map(|it| it.kind).or(agent.exit_error().map(|it| it.state)) == Some(State::AuthError)
}

/// Keeps one alert open while any agent's login or API key is refused.
fn report_logins(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    let locked_out = Vec::from_iter(agents.iter().filter(|agent| is_locked_out(agent)));
    let alert = locked_out.first().map(|first| {
        let error = alerts::excerpt(first).map(|words| words + "\n\n").unwrap_or_default();
        let names = Vec::from_iter(locked_out.iter().map(|agent| agent.address.as_str()));
        let advice = format!(
            "{error}An API key or a login was refused. gt retries each affected agent every {}, and \
             `gt status` lists them. Log in again, or deal with the cause that the error names. Then run \
             `gt nudge AGENT 'go on'`.\n\n{}",
            text::duration_text(context.config.settings.restart.hold),
            alerts::how_to_look(&context.town, first)
        );
        (format!("a login is needed for {}", names.join(", ")), advice)
    });
    notify::track(context, "login", alert)
}

/// Alerts the user when every agent CLI but the Deacon is idle, although mail that was announced is still unread.
fn report_idle_town(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    let is_cli_besides_deacon =
        |agent: &&AgentSnapshot| agent.kind() == Some(AgentKind::Cli) && agent.address != DEACON;
    let is_present = |agent: &&AgentSnapshot| agent.pid().is_some() || agent.is_between_turns();
    let clis = Vec::from_iter(agents.iter().filter(is_cli_besides_deacon).filter(is_present));
    let mut with_mail = Vec::new();
    for agent in &clis {
        if context.store.newest_unread_letter(&agent.address)?.is_some() {
            with_mail.push(agent.address.as_str());
        }
    }
    if with_mail.is_empty() {
        return notify::resolve(context, "all-idle");
    }
    let now = clock::now();
    for agent in &clis {
        let idle_limit =
            agent.definition.as_ref().and_then(|it| it.stall_after).unwrap_or(ALL_IDLE_FOR).min(ALL_IDLE_FOR);
        let idle_since = match agent.record.ending() {
            Some(ending) if agent.is_between_turns() => Some(ending.at),
            Some(_) | None => {
                agent.watch.as_ref().filter(|watch| watch.state == State::Idle).and_then(|it| it.since)
            }
        };
        let has_unannounced_mail = queue::unannounced(context, &agent.address)?.is_some() && !agent.paused;
        if has_unannounced_mail
            || idle_since.is_none_or(|since| now.since(since) < idle_limit)
            || queue::announced_within(context, &agent.address, idle_limit)?
        {
            return Ok(());
        }
    }
    let advice = format!(
        "There is unread mail for {}, and a nudge has not helped. See it with `gt mail inbox AGENT`.",
        with_mail.join(", ")
    );
    notify::track(context, "all-idle", Some(("all agents are idle, with work pending".into(), advice)))
}

/// Keeps an alert open while one of the town's own runtime or prompt files is invalid.
fn report_broken_files(context: &Context) -> Result<()> {
    let town = &context.town;
    let overrides = town.runtime_names().into_iter().filter(|name| town.runtime_file(name).exists());
    let mut checks =
        overrides.map(|name| Runtime::load(Some(town), &name).map(drop)).chain([town.check_prompts()]);
    let remedy = "Fix that file, or delete it. Until then gt uses its built-in version, if there is one.";
    let problem = checks.find_map(Result::err).map(|error| format!("{error:#}\n{remedy}"));
    notify::track(
        context,
        "override-invalid",
        problem.map(|it| ("a runtime or a prompt of the town is invalid".into(), it)),
    )
}
