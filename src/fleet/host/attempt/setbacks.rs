//! Recognising the setbacks for which a host gives a step back, and gathering what the town is told about them.

use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::agent::model::activity::Activity;
use crate::agent::model::lock;
use crate::agent::observe::output;
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::rig::fault::Fault;
use crate::runtime::state::State;
use crate::runtime::turns::failures;
use crate::text;
use crate::worker::model::attempt_report::{Setback, SetbackKind};
use crate::worker::step::agent_status::AgentStatus;

/// The longest usage limit that a host waits out. Another host would have to begin a new conversation.
pub const LONGEST_WAIT: Duration = Duration::from_secs(10 * 60);
/// The most lines of an agent's output that reach the town.
const LINES_SENT: usize = 20;
const LINE_LENGTH: usize = 300;

/// The setback that `error` stands for. Whatever is not an outage is the host's fault.
pub fn of_error(error: &anyhow::Error) -> Setback {
    let fault = Fault::of_rig(error);
    let kind = if fault.is_outage() { SetbackKind::Outage } else { SetbackKind::Fault };
    Setback { kind, why: fault.to_string(), last_lines: Vec::new() }
}

/// The setback of an agent or a verification that keeps crashing.
pub fn of_crash(context: &Context, address: &str, why: String) -> Result<Setback> {
    Ok(Setback { kind: SetbackKind::Fault, why, last_lines: last_lines(context, address)? })
}

/// A period in which an agent has had problems with its account, and has made no progress. Its state does not show this,
/// since each retry makes it `working` for a moment.
#[derive(Clone, Serialize, Deserialize)]
pub struct AccountTrouble {
    since: Moment,
    /// The number of tool calls that the agent had finished by then.
    calls_done: u64,
}

/// The setback of an agent that would wait for too long on this host, if it has one. A login may be missing for as long
/// as `patience`. The caller keeps `trouble` from one call to the next.
pub fn of_waiting_agent(
    context: &Context,
    address: &str,
    patience: Duration,
    trouble: &mut Option<AccountTrouble>,
) -> Result<Option<Setback>> {
    let activity: Activity = context.store.get_or_default(address)?;
    let calls_done = activity.tools_done + activity.turns.calls_logged;
    trouble.take_if(|trouble| calls_done > trouble.calls_done);
    let Some((kind, why)) = account_problem(context, address, &AgentStatus::read(context, address)?)? else {
        return Ok(None);
    };
    let now = clock::now();
    let waited = now.since(trouble.get_or_insert(AccountTrouble { since: now, calls_done }).since);
    let is_too_long = match kind {
        SetbackKind::UsageLimit(reset_at) => is_long_limit(reset_at, waited, now.wall),
        SetbackKind::Login | SetbackKind::Fault | SetbackKind::Outage => waited >= patience,
    };
    if !is_too_long {
        return Ok(None);
    }
    Ok(Some(Setback { kind, why, last_lines: last_lines(context, address)? }))
}

/// The problem with the CLI's account that the agent has met, with a description. Any other agent on this host would meet
/// it too.
pub fn account_problem(
    context: &Context,
    address: &str,
    agent: &AgentStatus,
) -> Result<Option<(SetbackKind, String)>> {
    let has_begun = || {
        let activity: Activity = context.store.get_or_default(address)?;
        anyhow::Ok(activity.prompts > 0 || activity.turns.turns_begun > 0)
    };
    Ok(match agent.state {
        State::RateLimited if let Some(error) = &agent.permanent_error => {
            Some((SetbackKind::Login, format!("its agent CLI's account needs you: {}", failures::summary(error))))
        }
        State::RateLimited => Some((SetbackKind::UsageLimit(agent.reset_at), format!("its agent CLI is {}", agent.describe()))),
        State::AuthError => Some((SetbackKind::Login, "its agent CLI is logged out, or its key is refused".into())),
        State::Dialog if !has_begun()? => Some((
            SetbackKind::Login,
            "its agent CLI asks a question before its first turn; give it an API key, or run it there once and log in".into(),
        )),
        _ => None,
    })
}

fn is_long_limit(reset_at: Option<DateTime<Utc>>, waited: Duration, now: DateTime<Utc>) -> bool {
    let left = reset_at.and_then(|at| (at - now).to_std().ok());
    left.unwrap_or(waited) > LONGEST_WAIT
}

/// The end of what the agent's current run shows, or else of what its last run printed.
fn last_lines(context: &Context, address: &str) -> Result<Vec<String>> {
    let locked = lock::acquire(context, address)?;
    let lines = match locked.record()?.run() {
        Some(run) => {
            let printed = output::printed(context, run).unwrap_or_default();
            let lines = printed.lines().filter(|line| !line.trim().is_empty()).map(String::from);
            output::without_decoration(context, run, &Vec::from_iter(lines))
        }
        None => {
            let events = context.store.events(Some(address), 0, 10)?;
            let exit = events.iter().rev().find(|event| event.kind == "agent.exited");
            Vec::from_iter(exit.iter().flat_map(|event| event.last_lines()).map(String::from))
        }
    };
    Ok(lines[lines.len().saturating_sub(LINES_SENT)..]
        .iter()
        .map(|line| text::shorten(line, LINE_LENGTH))
        .collect())
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;

    #[test]
    fn a_limit_is_long_by_its_reset_time_or_else_by_how_long_it_has_lasted() {
        let now = Utc::now();
        let is_long = |reset_in: Option<i64>, waited: u64| {
            is_long_limit(
                reset_in.map(|it| now + TimeDelta::minutes(it)),
                Duration::from_secs(waited * 60),
                now,
            )
        };
        assert_eq!([is_long(Some(240), 0), is_long(None, 11), is_long(Some(-5), 11)], [true; 3]);
        assert_eq!([is_long(Some(2), 0), is_long(Some(2), 60), is_long(None, 9)], [false; 3]);
    }
}
