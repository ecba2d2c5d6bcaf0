//! Starting a town's supervising processes (the daemon, Boot and the Deacon, together called the chain), and waiting
//! until they have started the agents.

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

/// Starts the daemon unless it is running, waits for the agents to start, and returns a snapshot of each.
///
/// With `restores_stopped`, the agents that a person stopped start too.
pub fn start_chain(town: &Town, restores_stopped: bool) -> Result<(Context, Vec<AgentSnapshot>)> {
    Caller::find(town).check_not_agent_cli(town)?;
    let _no_down_meanwhile = town.lock("up-down")?;
    if !control::is_running(town) {
        backups::check_database(town)?;
    }
    let context = Context::with_config(town.clone(), Config::read(town)?.into())?;
    manual::mark_up(&context, |address, intent| {
        restores_stopped || address == DEACON || intent == Intent::Down
    })?;
    town.clear_taken_down()?;
    if town.daemon_runs() {
        let token_exchange =
            Token::from_environment().map(|token| token::exchange_with_daemon(town, Some(&token)));
        if matches!(token_exchange, Some(Err(_))) && !context.config.settings.rigs.is_empty() {
            output::warn(
                "the running daemon did not take the GitHub token; to pass it on, run `gt daemon stop` first",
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
            "the running daemon still uses tmux; for GT_DEGRADED to take effect, run `{first}` first"
        ));
    }
    let context = if uses_tmux { context.with_degradation(None) } else { context };
    let agents = wait_for_chain(&context)?;
    Ok((context, agents))
}

/// Waits a limited time for the agents to start, and for the Deacon's first heartbeat and Boot's first triage.
fn wait_for_chain(context: &Context) -> Result<Vec<AgentSnapshot>> {
    let town = &context.town;
    clock::wait_until(AGENTS_START_WITHIN, || {
        !town.daemon_runs() || town.daemon_state().is_some_and(|daemon| daemon.ready)
    });
    let observe_all = || Observer::new(context).without_tmux().everyone();
    let is_settled =
        |agent: &AgentSnapshot| !matches!(agent.step, LifecycleStep::Start(..) | LifecycleStep::RecordExit);
    clock::wait_until(STRAGGLERS_START_WITHIN, || {
        observe_all().is_ok_and(|agents| agents.iter().all(is_settled))
    });

    let deacon = Observer::new(context).without_tmux().at(DEACON)?;
    let is_builtin = deacon.kind() == Some(AgentKind::Builtin);
    let run_to_wait_for = deacon.living_run().filter(|_| is_builtin && !deacon.paused);
    clock::wait_until(FIRST_REPORTS_WITHIN, || {
        let has_heartbeat = run_to_wait_for.is_none_or(|run| {
            heartbeat::read(town).is_some_and(|latest| latest.content.timestamp >= run.started.wall)
        });
        let boot_and_daemon = BootStatus::read(town).zip(town.daemon_state());
        has_heartbeat && boot_and_daemon.is_some_and(|(boot, daemon)| boot.completed_at >= daemon.started_at)
    });
    Observer::new(context).all_with_screens()
}

/// How long to wait for the daemon to report that it is ready.
pub const AGENTS_START_WITHIN: Duration = Duration::from_secs(120);
/// How much longer to wait for agents that still need to be started, or to have an exit recorded.
pub const STRAGGLERS_START_WITHIN: Duration = Duration::from_secs(10);
/// How long to wait for the first heartbeat and the first triage. The wait only lets the status show them, so a
/// timeout is not a failure.
pub const FIRST_REPORTS_WITHIN: Duration = Duration::from_secs(3);

/// Opens the town. If there is none yet, this creates it and says so.
pub fn open_or_create_town(town_arg: &TownArg) -> Result<Town> {
    let OpenedTown { town, is_new } = Town::create(&town_arg.root()?)?;
    if is_new {
        say!("Made a town at {}.", town.root().display());
    }
    Ok(town)
}
