//! Keeps the machine awake while the town has work. Timers count only the time awake, so on a sleeping machine a wait
//! for a usage limit or for CI would last until morning.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::address::DEACON;
use crate::agent::observe::timeline;
use crate::agent::rules::stops::StopRecord;
use crate::context::Context;
use crate::notify::sender;
use crate::os::sleep::{INHIBITOR, SleepInhibitor};
use crate::runtime::state::State;

/// How often to check whether there is work. The shortest idle time after which a machine sleeps is one minute.
const CHECK_EVERY: Duration = Duration::from_secs(10);
/// How long to wait after the system has refused the hold, as it always does on a server without logind.
const RETRY_AFTER: Duration = Duration::from_secs(10 * 60);
/// The longest wait for an alert's next try that keeps the machine awake. A channel that stays broken waits longer.
const ALERTS_AWAITED_FOR: Duration = Duration::from_secs(60);

/// The daemon's hold on the machine's sleep, which its jobs share.
pub type SharedHold = Arc<Mutex<SleepHold>>;

/// Whether the daemon is keeping the machine awake.
#[derive(Default)]
pub enum SleepHold {
    #[default]
    Released,
    Held(SleepInhibitor),
    Refused {
        at: Instant,
    },
}

/// Takes or releases the hold. Returns how soon to check again, or `None` if the machine cannot be kept awake.
pub fn run(context: &Context, hold: &SharedHold) -> Result<Option<Duration>> {
    let settings = &context.config.settings;
    let mut hold = hold.lock().unwrap_or_else(PoisonError::into_inner);
    if !settings.daemon.keep_awake || which::which(INHIBITOR).is_err() {
        *hold = SleepHold::Released;
        return Ok(None);
    }
    match &*hold {
        SleepHold::Refused { at } if at.elapsed() < RETRY_AFTER => return Ok(None),
        _ if !has_work(context)? => *hold = SleepHold::Released,
        SleepHold::Held(inhibitor) if inhibitor.is_held() => {}
        _ => {
            let taken = SleepInhibitor::take();
            if let (Err(why), false) = (&taken, matches!(*hold, SleepHold::Refused { .. })) {
                tracing::warn!("cannot keep the machine awake: {why}");
            }
            *hold = taken.map_or(SleepHold::Refused { at: Instant::now() }, SleepHold::Held);
        }
    }
    Ok(Some(CHECK_EVERY.min(settings.deacon.cycle)))
}

/// Whether an agent or a worker will get on without a person, or an alert has yet to reach one. The agents' states are
/// those that the patrol last saw, so that this costs no look at a screen.
fn has_work(context: &Context) -> Result<bool> {
    let store = &context.store;
    for (address, state) in timeline::last_states(context)? {
        let owes_alert =
            || store.get::<StopRecord>(&address).map(|stop| stop.is_some_and(|it| it.is_waiting_to_tell));
        if address != DEACON && (goes_on_by_itself(state) || (state == State::Idle && owes_alert()?)) {
            return Ok(true);
        }
    }
    let has_open_worker = store.workers()?.iter().any(|worker| !worker.status.is_final());
    Ok(has_open_worker || sender::waiting(context)?.iter().any(|(_, wait)| *wait <= ALERTS_AWAITED_FOR))
}

/// Whether an agent in this state is working, may be, or will be again without a person's help.
fn goes_on_by_itself(state: State) -> bool {
    use State::*;
    match state {
        Starting | Running | Working | Unknown => true,
        RateLimited | OverBudget | ApiError | ContextFull | Stalled | Looping => true,
        Idle | Draft | Approval | Dialog | AuthError | Exited | Held | Stopped => false,
    }
}
