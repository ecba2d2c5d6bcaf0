//! `gt pause` and `gt resume`, for the town and for the Deacon.

use anyhow::Result;
use clap::Args;

use super::output::{self, say};
use super::town_arg::TownArg;
use crate::address::DEACON;
use crate::agent::model::caller::Caller;
use crate::deacon::age::BeatClock;
use crate::os::clock;
use crate::store::Store;
use crate::town::pause::PauseScope;

#[derive(Args)]
pub struct PauseArgs {
    /// Why, for whoever finds it paused
    #[arg(long, allow_hyphen_values = true)]
    reason: Option<String>,
}

/// What a scope is called in a sentence, in an event's kind, and as an event's agent.
fn names(scope: PauseScope) -> (&'static str, &'static str, Option<&'static str>) {
    match scope {
        PauseScope::Town => ("The town", "town", None),
        PauseScope::Deacon => ("The Deacon", DEACON, Some(DEACON)),
    }
}

/// Needs neither the config nor the database, either of which may be why it is wanted.
pub fn pause(scope: PauseScope, args: PauseArgs, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town()?;
    let (subject, kind, agent) = names(scope);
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
        output::warn(&format!("the pause holds, but was not recorded: {error:#}"));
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
    let town = town_arg.town_unless_model()?;
    let (subject, kind, agent) = names(scope);
    if !town.is_paused(scope) {
        say!("{subject} is not paused.");
        return Ok(());
    }
    let store = Store::open(&town)?;
    // First, or a Boot in between would find the heartbeat as old as the pause.
    store.update(DEACON, |beats: &mut BeatClock| {
        beats.excused_at = Some(clock::now());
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
