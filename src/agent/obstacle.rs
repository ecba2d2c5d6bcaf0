//! A CLI that exits on a usage limit or a bad login has not crashed, and a restart would not help.

use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::conversation::{self, Conversation, Origin};
use super::definition::Definition;
use super::lifecycle::Held;
use super::runtime::Runtime;
use super::screen::reset;
use super::state::State;
use super::watch::trouble;
use crate::host::process::Exit;

/// Enough for an error with a stack trace.
const LAST_WORDS: usize = 25;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Obstacle {
    pub state: State,
    pub reset_at: Option<DateTime<Utc>>,
    /// From the exit, where no time was shown.
    pub backoff: Duration,
}

impl Held<'_> {
    /// Reads the last words of a run that exited by itself.
    pub(super) fn obstacle_behind(&self, exit: Exit, last_lines: &[String]) -> Result<Option<Obstacle>> {
        let (context, address) = (self.context, self.address);
        let definition = Definition::find(&context.town, &context.config, address);
        let (Exit::Status(1..=127), Some(Definition { cli: Some(cli), env, .. })) = (exit, definition) else {
            return Ok(None);
        };
        let Ok(runtime) = Runtime::load_or_embedded(&context.town, &cli.runtime) else { return Ok(None) };
        let words = &last_lines[last_lines.len().saturating_sub(LAST_WORDS)..];
        let rule =
            words.iter().rev().find_map(|line| runtime.exits.iter().find(|rule| rule.output.is_match(line)));
        let settings = &context.config.settings;
        match rule.map(|rule| rule.state) {
            Some(state @ State::RateLimited) => {
                let exits = context.store.update(address, |conversation: &mut Conversation| {
                    (conversation.is_on_trial, conversation.limit_exits) =
                        (false, conversation.limit_exits + 1);
                    Ok(conversation.limit_exits)
                })?;
                let (now, tz) = (Utc::now(), env.get("TZ").map(String::as_str));
                let reset_at =
                    reset::find(&words.join(" "), now, tz).map(|reset| reset.at).filter(|at| *at > now);
                Ok(Some(Obstacle {
                    state,
                    reset_at,
                    backoff: trouble::limit_backoff(&settings.recovery, exits - 1),
                }))
            }
            Some(state @ State::AuthError) => {
                context.store.update(address, |conversation: &mut Conversation| {
                    conversation.is_on_trial = false;
                    Ok(())
                })?;
                Ok(Some(Obstacle { state, reset_at: None, backoff: settings.restart.hold }))
            }
            Some(State::ContextFull) => {
                context.store.record(
                    "agent.context_lost",
                    Some(address),
                    "its context was lost: it was full",
                )?;
                conversation::close(context, address, Some(Origin::ContextLost)).map(|()| None)
            }
            Some(_) | None => Ok(None),
        }
    }
}
