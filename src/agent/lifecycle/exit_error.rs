//! Recognising an agent CLI that exited on a usage limit, a failed login or an API outage. Such a CLI has not crashed,
//! and an immediate restart would not help.

use std::time::Duration;

use anyhow::Result;
use chrono::Utc;

use crate::agent::model::activity::Activity;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::definition::Definition;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::{ExitError, Run};
use crate::agent::rules::watch::failed_turns;
use crate::os::process::Exit;
use crate::runtime::Runtime;
use crate::runtime::screen::reset;
use crate::runtime::state::State;
use crate::runtime::turns::event::ErrorReport;
use crate::runtime::turns::failures::Failure;
use crate::text;

/// The number of lines at the end of a screen that are searched for an error. The lines above them hold the
/// conversation, which may quote anything.
const SCREEN_LINES_SEARCHED: usize = 3;

/// An agent CLI that has exited with a status that means an error.
pub struct FailedCli {
    runtime: Runtime,
    time_zone: Option<String>,
}

impl FailedCli {
    /// Returns `None` if the agent is not a CLI, or if it succeeded or was killed.
    pub fn of(locked: &LockedAgent, exit: Exit) -> Result<Option<FailedCli>> {
        let definition = Definition::of_run(locked.context, locked.address)?;
        let (Exit::Status(1..=127), Some(Definition { cli: Some(cli), mut env, .. })) = (exit, definition)
        else {
            return Ok(None);
        };
        let runtime = Runtime::load_or_embedded(&locked.context.town, &cli.runtime).ok();
        Ok(runtime.map(|runtime| FailedCli { runtime, time_zone: env.remove("TZ") }))
    }

    /// Returns the last of the run's last lines that is a known error, with the next few, which may continue it.
    pub fn printed_error(&self, run: &Run, last_lines: &[String]) -> Option<ErrorReport> {
        let count = if run.is_headless { last_lines.len() } else { SCREEN_LINES_SEARCHED };
        let lines = &last_lines[last_lines.len().saturating_sub(count)..];
        let index = lines.iter().rposition(|line| self.runtime.exit_state(line).is_some())?;
        let message = lines[index..lines.len().min(index + SCREEN_LINES_SEARCHED)].join("\n");
        Some(ErrorReport { code: String::new(), message })
    }
}

/// Returns a failure in place of a successful `exit` if a headless run's turn has failed. Some CLIs exit with 0 then.
pub fn by_last_turn(locked: &LockedAgent, run: &Run, exit: Exit) -> Result<Exit> {
    if !run.is_headless || exit != Exit::Status(0) {
        return Ok(exit);
    }
    let activity = locked.context.store.get_or_default::<Activity>(locked.address)?.for_run(&run.id);
    Ok(Exit::Status(activity.turns.error().is_some().into()))
}

/// Decides which error a CLI exited on, from its last turn or from what it `printed`, and records it. Returns the error
/// and how long to wait, or `None` if the exit should be treated as an ordinary one.
pub fn find(
    locked: &LockedAgent,
    run: &Run,
    cli: &FailedCli,
    printed: Option<ErrorReport>,
) -> Result<Option<ExitError>> {
    let LockedAgent { context, address, .. } = *locked;
    let runtime = &cli.runtime;
    let printed = printed.map(|error| runtime.classify(error));
    // A CLI with a terminal stays open after a failed turn, so such a turn does not explain its exit.
    let activity = context.store.get_or_default::<Activity>(address)?.for_run(&run.id);
    let reported = activity.turns.error().filter(|_| run.is_headless).map(|error| runtime.classify(error));
    let is_known = |failure: &Failure| failure.state != State::ApiError || failure.is_permanent;
    let Some(Failure { state, message, is_permanent }) =
        reported.clone().filter(is_known).or(printed).or(reported)
    else {
        return Ok(None);
    };
    context.store.record(
        &format!("agent.{state}"),
        Some(address),
        &text::shorten(&text::one_line(&message), 500),
    )?;
    let earlier_exits = context.store.update(address, |conversation: &mut Conversation| {
        // This exit does not count as a failed resume. The conversation is at fault only if it is too long.
        conversation.is_on_trial = false;
        conversation.is_full = state == State::ContextFull;
        conversation.error_exits += 1;
        Ok(conversation.error_exits - 1)
    })?;
    let recovery = &context.config.settings.recovery;
    let hold = context.config.settings.restart.hold;
    let retry_after = |backoff| {
        Some(ExitError { state, reset_at: None, backoff, permanent: is_permanent.then(|| message.clone()) })
    };
    Ok(match state {
        _ if is_permanent => retry_after(hold),
        State::RateLimited => {
            let now = Utc::now();
            let tz = cli.time_zone.as_deref();
            let reset_at = reset::find(&message, now, tz).map(|it| it.at).filter(|at| *at > now);
            let trusts_reset_time = reset_at.is_some() && earlier_exits == 0;
            let backoff = if trusts_reset_time {
                Duration::ZERO
            } else {
                failed_turns::limit_backoff(recovery, earlier_exits)
            };
            Some(ExitError { state, reset_at, backoff, permanent: None })
        }
        State::AuthError => retry_after(hold),
        State::ApiError if earlier_exits < recovery.error_tries => {
            retry_after(failed_turns::error_backoff(recovery, earlier_exits))
        }
        // Any other error, or an API error that is out of retries, counts as a crash and can lead to a hold.
        _ => None,
    })
}
