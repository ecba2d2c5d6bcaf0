//! Starting the daemon, and waiting until it has started the agents.

use anyhow::Result;

use super::output;
use super::town::{AGENTS_START_WITHIN, FIRST_REPORTS_WITHIN, STRAGGLERS_START_WITHIN};
use crate::address::DEACON;
use crate::agent::lifecycle::manual;
use crate::agent::model::caller::Caller;
use crate::agent::model::launched_as::Kind;
use crate::agent::model::record::Intent;
use crate::agent::observe::observer::Look;
use crate::agent::observe::snapshot::Sighting;
use crate::agent::rules::plan::Step;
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

/// With `restores`, the agents that a person stopped start too.
pub fn start_chain(town: &Town, restores: bool) -> Result<(Context, Vec<Sighting>)> {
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
        town.daemon_bell().ring();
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

fn wait_for_chain(context: &Context) -> Result<Vec<Sighting>> {
    let town = &context.town;
    clock::wait_until(AGENTS_START_WITHIN, || {
        !town.daemon_runs() || town.daemon_state().is_some_and(|daemon| daemon.ready)
    });
    let look = || Look::new(context).without_tmux().everyone();
    let is_settled = |agent: &Sighting| !matches!(agent.step, Step::Start(..) | Step::RecordExit);
    clock::wait_until(STRAGGLERS_START_WITHIN, || look().is_ok_and(|agents| agents.iter().all(is_settled)));

    let deacon = Look::new(context).without_tmux().at(DEACON)?;
    let is_builtin = deacon.kind() == Some(Kind::Builtin);
    let owes_beat = deacon.living_run().filter(|_| is_builtin && !deacon.paused);
    clock::wait_until(FIRST_REPORTS_WITHIN, || {
        let has_beaten = owes_beat.is_none_or(|run| {
            heartbeat::read(town).is_some_and(|beat| beat.content.timestamp >= run.started.wall)
        });
        let boot_and_daemon = BootStatus::read(town).zip(town.daemon_state());
        has_beaten && boot_and_daemon.is_some_and(|(boot, daemon)| boot.completed_at >= daemon.started_at)
    });
    Look::new(context).closely()
}
