//! A CLI that exits on a usage limit, a bad login or an outage has not crashed, and a restart would not help.

use std::time::Duration;

use anyhow::Result;
use chrono::Utc;

use crate::agent::model::conversation::Conversation;
use crate::agent::model::definition::Definition;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::{ExitError, Run};
use crate::agent::rules::watch::failed_turns;
use crate::os::process::Exit;
use crate::runtime::Runtime;
use crate::runtime::screen::reset;
use crate::runtime::state::State;

/// Above these, a screen holds the conversation, which may quote anything.
const LAST_WORDS_ON_A_SCREEN: usize = 3;

/// Reads the last words of a run that exited by itself.
pub fn find(locked: &LockedAgent, run: &Run, exit: Exit, last_lines: &[String]) -> Result<Option<ExitError>> {
    let context = locked.context;
    let address = locked.address;
    let definition = Definition::of_run(context, address)?;
    let (Exit::Status(1..=127), Some(Definition { cli: Some(cli), env, .. })) = (exit, definition) else {
        return Ok(None);
    };
    let Ok(runtime) = Runtime::load_or_embedded(&context.town, &cli.runtime) else { return Ok(None) };
    let count = if run.is_headless { last_lines.len() } else { LAST_WORDS_ON_A_SCREEN };
    let words = &last_lines[last_lines.len().saturating_sub(count)..];
    let ruled = |place: usize| {
        Some((place, runtime.exits.iter().find(|rule| rule.output.is_match(&words[place]))?.state))
    };
    let Some((place, state)) = (0..words.len()).rev().find_map(ruled) else { return Ok(None) };
    context.store.record(&format!("agent.{state}"), Some(address), &words[place])?;
    let earlier_exits = context.store.update(address, |conversation: &mut Conversation| {
        // The conversation is not to blame, unless it is too long.
        conversation.is_on_trial = false;
        conversation.is_full = state == State::ContextFull;
        conversation.error_exits += 1;
        Ok(conversation.error_exits - 1)
    })?;
    let recovery = &context.config.settings.recovery;
    let hold = context.config.settings.restart.hold;
    let after = |backoff| Some(ExitError { state, reset_at: None, backoff });
    Ok(match state {
        State::RateLimited => {
            let now = Utc::now();
            let tz = env.get("TZ").map(String::as_str);
            let reset_at =
                reset::find(&words[place..].join(" "), now, tz).map(|it| it.at).filter(|at| *at > now);
            let is_trusted = reset_at.is_some() && earlier_exits == 0;
            let backoff = if is_trusted {
                Duration::ZERO
            } else {
                failed_turns::limit_backoff(recovery, earlier_exits)
            };
            Some(ExitError { state, reset_at, backoff })
        }
        State::AuthError => after(hold),
        State::ApiError if earlier_exits < recovery.error_tries => {
            after(failed_turns::error_backoff(recovery, earlier_exits))
        }
        // From here on it is a crash like any other, and a loop of them is held.
        _ => None,
    })
}
