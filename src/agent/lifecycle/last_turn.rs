//! Completing the record of a run's turns when the run is over.

use anyhow::Result;
use chrono::{DateTime, Utc};

use crate::agent::model::activity::Activity;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::definition::Definition;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::Run;
use crate::agent::model::turns::Turn;
use crate::agent::observe::turns::{self, RunLog, TurnFiles, UnreadEvents};
use crate::runtime::Runtime;
use crate::runtime::turns::event::{ErrorReport, TurnEvent};
use crate::usage::count;

/// Reads the last of what the run's CLI has written, counts its requests, and records the ends of its turns. A turn
/// that is still open has failed with the `printed_error` that the CLI exited on, or else was interrupted. Does nothing
/// for an agent that is not a CLI.
pub fn conclude(locked: &LockedAgent, run: &Run, printed_error: Option<ErrorReport>) -> Result<()> {
    let LockedAgent { context, address, .. } = *locked;
    let Some(Definition { cli: Some(cli), env, .. }) = Definition::of_run(context, address)? else {
        return Ok(());
    };
    let Ok(runtime) = Runtime::load_or_embedded(&context.town, &cli.runtime) else { return Ok(()) };
    let stored = context.store.get_or_default::<Activity>(address)?.for_run(&run.id);
    let conversation: Conversation = context.store.get_or_default(address)?;
    let files = TurnFiles {
        runtime: &runtime,
        home: runtime.home_for(&env),
        session: conversation.id,
        transcript: conversation.transcript.filter(|_| stored.has_hooks()).or(stored.read.transcript.clone()),
        stream: RunLog::of(context, run, &runtime),
        since: run.started.wall,
    };
    files.count_for(context, address, files.since)?;
    count::finish(context, address)?;
    let mut unread = UnreadEvents::default();
    unread.catch_up(stored, &files);
    context.store.update(address, |activity: &mut Activity| {
        *activity = std::mem::take(activity).for_run(&run.id);
        unread.fold_into(activity);
        if activity.turns.turn != Turn::Over {
            activity
                .note_inferred(printed_error.map_or(TurnEvent::Interrupted, TurnEvent::Failed), Utc::now());
        }
        turns::record_ends(context, address, &activity.turns.take_ends(DateTime::<Utc>::MAX_UTC))
    })
}
