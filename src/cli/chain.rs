//! Starting the daemon, and waiting until it has started the agents.

use std::time::Duration;

use anyhow::Result;

use super::output::{self, say};
use super::town_arg::TownArg;
use crate::address::DEACON;
use crate::agent::lifecycle::manual;
use crate::agent::model::caller::Caller;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::record::Intent;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::LifecycleStep;
use crate::boot::status::BootStatus;
use crate::context::Context;
use crate::daemon::control;
use crate::deacon::heartbeat;
use crate::github::token::{self, Token};
use crate::os::{clock, environment};
use crate::service::Service;
use crate::store::backups;
use crate::town::Town;
use crate::town::config::Config;
use crate::town::create::OpenedTown;

/// With `restores`, the agents that a person stopped start too.
pub fn start_chain(town: &Town, restores: bool) -> Result<(Context, Vec<AgentSnapshot>)> {
    Caller::find(town).check_not_model(town)?;
    let _no_down_meanwhile = town.lock("up-down")?;
    if !control::is_running(town) {
        backups::check_database(town)?;
    }
    let context = Context::with_config(town.clone(), Config::read(town)?.into())?;
    manual::mark_up(&context, |address, intent| restores || address == DEACON || intent == Intent::Down)?;
    town.note_wanted()?;
    if town.daemon_runs() {
        let handed = Token::from_environment().map(|token| token::exchange_with_daemon(town, Some(&token)));
        if matches!(handed, Some(Err(_))) && !context.config.settings.rigs.is_empty() {
            output::warn(
                "the running daemon did not take the GitHub token; `gt daemon stop` first, for it to reach the patrol",
            );
        }
        town.daemon_pipe().wake();
    } else {
        control::start(town, output::warn)?;
    }
    let uses_tmux = town.daemon_state().is_some_and(|daemon| daemon.degraded_because.is_none());
    if uses_tmux && environment::degraded_is_forced() {
        let first = if Service::installed(town).is_some() { "gt service install" } else { "gt daemon stop" };
        output::warn(&format!(
            "the running daemon goes on using tmux; `{first}` first, for GT_DEGRADED to reach it"
        ));
    }
    let context = if uses_tmux { context.with_degradation(None) } else { context };
    let agents = wait_for_chain(&context)?;
    Ok((context, agents))
}

fn wait_for_chain(context: &Context) -> Result<Vec<AgentSnapshot>> {
    let town = &context.town;
    clock::wait_until(AGENTS_START_WITHIN, || {
        !town.daemon_runs() || town.daemon_state().is_some_and(|daemon| daemon.ready)
    });
    let observer = || Observer::new(context).without_tmux().everyone();
    let is_settled =
        |agent: &AgentSnapshot| !matches!(agent.step, LifecycleStep::Start(..) | LifecycleStep::RecordExit);
    clock::wait_until(STRAGGLERS_START_WITHIN, || {
        observer().is_ok_and(|agents| agents.iter().all(is_settled))
    });

    let deacon = Observer::new(context).without_tmux().at(DEACON)?;
    let is_builtin = deacon.kind() == Some(AgentKind::Builtin);
    let owes_beat = deacon.living_run().filter(|_| is_builtin && !deacon.paused);
    clock::wait_until(FIRST_REPORTS_WITHIN, || {
        let has_beaten = owes_beat.is_none_or(|run| {
            heartbeat::read(town).is_some_and(|beat| beat.content.timestamp >= run.started.wall)
        });
        let boot_and_daemon = BootStatus::read(town).zip(town.daemon_state());
        has_beaten && boot_and_daemon.is_some_and(|(boot, daemon)| boot.completed_at >= daemon.started_at)
    });
    Observer::new(context).all_with_screens()
}

pub const AGENTS_START_WITHIN: Duration = Duration::from_secs(120);
pub const STRAGGLERS_START_WITHIN: Duration = Duration::from_secs(10);
/// Only so that the status shows them; neither is a failure.
pub const FIRST_REPORTS_WITHIN: Duration = Duration::from_secs(3);

pub fn make_town(town_arg: &TownArg) -> Result<Town> {
    let OpenedTown { town, is_new } = Town::create(&town_arg.root()?)?;
    if is_new {
        say!("Made a town at {}.", town.root().display());
    }
    Ok(town)
}
