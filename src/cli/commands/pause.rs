//! `gt pause` and `gt resume`, which suspend and resume automatic actions, for the whole town or only the Deacon.

use anyhow::Result;
use clap::Args;

use crate::address::DEACON;
use crate::agent::model::caller::Caller;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::deacon::age::HeartbeatClock;
use crate::os::clock;
use crate::store::Store;
use crate::town::pause::PauseScope;

/// The arguments of `gt pause` and `gt deacon pause`.
#[derive(Args)]
pub struct PauseArgs {
    /// The reason to show to anyone who finds it paused
    #[arg(long, allow_hyphen_values = true)]
    reason: Option<String>,
}

/// The names of a pause's scope in messages and events.
struct ScopeNames {
    /// The subject of a sentence, such as "The town".
    subject: &'static str,
    /// The first part of the event's kind, such as `town` in `town.paused`.
    kind: &'static str,
    /// The agent that the event is about, if any.
    agent: Option<&'static str>,
}

fn names(scope: PauseScope) -> ScopeNames {
    match scope {
        PauseScope::Town => ScopeNames { subject: "The town", kind: "town", agent: None },
        PauseScope::Deacon => ScopeNames { subject: "The Deacon", kind: DEACON, agent: Some(DEACON) },
    }
}

/// Pauses the town or the Deacon. This needs neither the config nor the database, because a problem with either may
/// be the reason for the pause.
pub fn pause(scope: PauseScope, args: PauseArgs, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town()?;
    let ScopeNames { subject, kind, agent } = names(scope);
    if town.is_paused(scope) && args.reason.is_none() {
        say!("{subject} is already paused.");
        return Ok(());
    }
    let caller = Caller::find(&town);
    town.set_pause(scope, args.reason.clone(), if caller.is_person() { "human" } else { &caller.address })?;
    town.daemon_pipe().wake();
    town.fleet_pipe().wake();
    let reason = args.reason.unwrap_or_else(|| format!("paused by {}", caller.address));
    if let Err(error) =
        Store::open(&town).and_then(|store| store.record(&format!("{kind}.paused"), agent, &reason))
    {
        output::warn(&format!("the pause is in effect, but could not be recorded as an event: {error:#}"));
    }
    match scope {
        PauseScope::Town => {
            say!("The town is paused: nothing is nudged, started, killed or merged until `gt resume`.")
        }
        PauseScope::Deacon => say!(
            "The Deacon is paused: it does not patrol, and Boot leaves it alone, until `gt deacon resume`."
        ),
    }
    Ok(())
}

pub fn resume(scope: PauseScope, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town_unless_agent_cli()?;
    let ScopeNames { subject, kind, agent } = names(scope);
    if !town.is_paused(scope) {
        say!("{subject} is not paused.");
        return Ok(());
    }
    let store = Store::open(&town)?;
    // Reset the heartbeat's age before clearing the pause. Otherwise a Boot that ran in between would find a
    // heartbeat as old as the pause.
    store.update(DEACON, |heartbeat_clock: &mut HeartbeatClock| {
        heartbeat_clock.excused_at = Some(clock::now());
        Ok(())
    })?;
    town.clear_pause(scope)?;
    town.daemon_pipe().wake();
    town.deacon_pipe().wake();
    town.fleet_pipe().wake();
    store.record(
        &format!("{kind}.resumed"),
        agent,
        &format!("resumed by {}", Caller::find(&town).address),
    )?;
    say!("{subject} has resumed.");
    Ok(())
}
