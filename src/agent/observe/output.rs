//! Reading what an agent has printed, as a digest that shows whether it has made progress.

use super::snapshot::Sighting;
use crate::address;
use crate::agent::model::lookup;
use crate::agent::model::record::Run;
use crate::agent::rules::progress::Trace;
use crate::context::Context;
use crate::runtime::state::State;

/// A CLI's spinner and timers are left out too, where its screen is one that we know.
pub fn digest(context: &Context, agent: &Sighting) -> anyhow::Result<Trace> {
    match (agent.view(), agent.living_run()) {
        (Some(view), Some(run)) if view.screen.as_ref().is_none_or(|screen| screen.rule.is_none()) => {
            Ok(digest_of_run(context, run)?.including(&view.output()))
        }
        (Some(view), _) => Ok(Trace::of(&view.output(), |_| false)),
        (None, Some(run)) if agent.seen_state() == State::Running => digest_of_run(context, run),
        (None, _) => anyhow::bail!("{}", agent.note().unwrap_or("it is not running".into())),
    }
}

fn digest_of_run(context: &Context, run: &Run) -> anyhow::Result<Trace> {
    let output = context.host(run.seat.mode).output(&run.seat)?;
    let is_sender = |name: &str| address::is_gts_own(name) || lookup::mailbox(context, name).is_ok();
    Ok(Trace::of(&output, is_sender))
}
