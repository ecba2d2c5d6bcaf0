//! Killing an agent that has stopped answering its health checks.

use anyhow::{Result, bail, ensure};

use super::state::{COOLDOWN, FAILURE_LIMIT, HealthState, Time};
use crate::address::{DEACON, OVERSEER};
use crate::agent::lifecycle::manual;
use crate::agent::model::lock;
use crate::agent::model::record::EndCause;
use crate::agent::observe::observer::Observer;
use crate::context::Context;
use crate::store::mail::Letter;
use crate::{mail, text};

/// A request to force-kill an agent.
pub struct ForceKill<'a> {
    /// The address of whoever asks for the kill.
    pub by: &'a str,
    pub reason: Option<&'a str>,
    /// Whether to mail the overseer about the kill.
    pub mails_overseer: bool,
    /// Whether the patrol must have found the agent stuck, and the agent must have missed its pings. Set when a model
    /// asks for the kill, since its word is not enough.
    pub needs_proof: bool,
}

/// The result of a force-kill that was not refused.
pub enum KillOutcome {
    Killed,
    NotRunning,
}

/// Kills the agent's run. Starting the next run is left to the daemon.
pub fn force_kill(context: &Context, address: &str, request: &ForceKill) -> Result<KillOutcome> {
    let locked = lock::acquire(context, address)?;
    locked.check_not_adopted()?;
    let health = HealthState::of(context, address);
    if let Some(left) = health.cooldown_left(COOLDOWN) {
        bail!(
            "{address} was force-killed a moment ago and is in cooldown for {}; `gt session kill` has no cooldown",
            text::duration_text(left)
        );
    }
    let Some(run) = locked.living_run()? else { return Ok(KillOutcome::NotRunning) };
    let misses = health.misses_of(&run);
    ensure!(
        !request.needs_proof || misses >= FAILURE_LIMIT,
        "{address} has missed {misses} health checks in a row; \
         an agent CLI may force-kill it only after {FAILURE_LIMIT}"
    );
    ensure!(
        !request.needs_proof || Observer::new(context).one_with_screen(address)?.state().is_stuck(),
        "the patrol has not found {address} stalled or looping, so an agent CLI may not force-kill it; \
         use `gt escalate`"
    );
    let default_reason =
        format!("unresponsive after {}", text::count(misses as usize, "missed health check"));
    let reason = format!("force-killed by {}: {}", request.by, request.reason.unwrap_or(&default_reason));
    // The mail is posted before the kill, so that the agent's next run finds it.
    mail::post(context, &Letter::new(request.by, address, "FORCE_KILL: unresponsive", &reason))?;
    HealthState::update(context, address, &run, |health| {
        health.consecutive_failures = 0;
        health.last_force_kill_time = Time::now();
        health.force_kill_count = health.force_kill_count.saturating_add(1);
    })?;
    manual::kill(&locked, EndCause::Failed, &reason)?;
    if request.mails_overseer {
        mail::post(context, &Letter::new(DEACON, OVERSEER, &format!("Agent killed: {address}"), &reason))?;
    }
    Ok(KillOutcome::Killed)
}
