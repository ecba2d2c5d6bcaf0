//! Troubles that agents share, each of which is one alert for all.

use std::time::Duration;

use anyhow::Result;

use super::alerts;
use crate::address::DEACON;
use crate::agent::delivery::queue;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::clock;
use crate::runtime::Runtime;
use crate::runtime::state::State;
use crate::{notify, text};

/// Long enough for a nudge about mail to have had its effect.
const ALL_IDLE_FOR: Duration = Duration::from_secs(30);

pub fn report(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    report_logins(context, agents)?;
    report_idle_town(context, agents)?;
    report_broken_files(context)
}

fn report_logins(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    let is_locked_out = |agent: &&AgentSnapshot| {
        let trouble =
            agent.watch.as_ref().and_then(|watch| watch.trouble.as_ref()).filter(|_| agent.pid().is_some());
        trouble.map(|it| it.kind).or(agent.exit_error().map(|it| it.state)) == Some(State::AuthError)
    };
    let locked_out = Vec::from_iter(agents.iter().filter(is_locked_out).map(|agent| agent.address.as_str()));
    let trouble = locked_out.first().map(|first| {
        let advice = format!(
            "Its key or login was refused. Every agent that meets this is held, and tried again every {}; \
             `gt status` lists them. Log in again, then `gt nudge AGENT 'go on'`.\n\nAttach with: {}",
            text::span(context.config.settings.restart.hold),
            alerts::attach_command(&context.town, first)
        );
        (format!("a login is needed for {}", locked_out.join(", ")), advice)
    });
    notify::track(context, "login", trouble)
}

fn report_idle_town(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    let is_worker = |agent: &&AgentSnapshot| agent.kind() == Some(AgentKind::Cli) && agent.address != DEACON;
    let is_present = |agent: &&AgentSnapshot| agent.pid().is_some() || agent.is_between_turns();
    let workers = Vec::from_iter(agents.iter().filter(is_worker).filter(is_present));
    let mut with_mail = Vec::new();
    for agent in &workers {
        if context.store.newest_unread_letter(&agent.address)?.is_some() {
            with_mail.push(agent.address.as_str());
        }
    }
    if with_mail.is_empty() {
        return notify::resolve(context, "all-idle");
    }
    let now = clock::now();
    for agent in &workers {
        let patience =
            agent.definition.as_ref().and_then(|it| it.stall_after).unwrap_or(ALL_IDLE_FOR).min(ALL_IDLE_FOR);
        let idle_since = match agent.record.ending() {
            Some(ending) if agent.is_between_turns() => Some(ending.at),
            Some(_) | None => {
                agent.watch.as_ref().filter(|watch| watch.state == State::Idle).and_then(|it| it.since)
            }
        };
        let is_untold = queue::unannounced(context, &agent.address)?.is_some() && !agent.paused;
        if is_untold
            || idle_since.is_none_or(|since| now.since(since) < patience)
            || queue::told_within(context, &agent.address, patience)?
        {
            return Ok(());
        }
    }
    let advice = format!(
        "Unread mail waits for {}, and a nudge has not helped. See `gt mail inbox AGENT`.",
        with_mail.join(", ")
    );
    notify::track(context, "all-idle", Some(("all agents are idle, with work pending".into(), advice)))
}

fn report_broken_files(context: &Context) -> Result<()> {
    let town = &context.town;
    let overrides = town.runtime_names().into_iter().filter(|name| town.runtime_file(name).exists());
    let mut checks =
        overrides.map(|name| Runtime::load(Some(town), &name).map(drop)).chain([town.check_prompts()]);
    let problem = checks
        .find_map(Result::err)
        .map(|error| format!("{error:#}\nAn embedded one is used, if there is one."));
    notify::track(
        context,
        "override-invalid",
        problem.map(|it| ("a runtime or a prompt of the town is invalid".into(), it)),
    )
}
