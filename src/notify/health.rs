//! Whether alerts can reach a person: what is known to be wrong with each channel, and trying them all.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::channels::Channel;
use super::error::NotifyError;
use super::message::Notification;
use super::{Alert, Severity};
use crate::context::Context;
use crate::store::Document;
use crate::store::escalations::{Escalation, EscalationDraft};

/// Why the last try on a channel failed. The record is stored until a try succeeds, under the channel's name and the
/// fingerprint of its target, so it stops applying when the target is corrected.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct LastFailure(String);

impl Document for LastFailure {
    const KIND: &'static str = "missing_notifier";
    const IS_REBUILT: bool = true;
}

/// How a try's result compares with the one before it.
#[derive(PartialEq)]
pub enum TryResult {
    Changed,
    AsBefore,
}

/// One channel, and what keeps `gt`'s own alerts from arriving through it.
pub struct ChannelHealth<'a> {
    pub channel: Channel<'a>,
    /// The end of a sentence that starts with the channel's name. `None` if no problem is known.
    pub problem: Option<String>,
}

/// The result of `gt notify test` for one channel.
#[derive(Serialize)]
pub struct ChannelTest {
    pub kind: &'static str,
    pub name: String,
    pub ok: bool,
    pub error: Option<String>,
}

/// Stores the result of a try at sending to `target` through the channel `name`.
pub(super) fn note_try(
    context: &Context,
    name: &str,
    target: &str,
    outcome: &Result<(), NotifyError>,
) -> Result<TryResult> {
    let store = &context.store;
    let key = failure_key(name, target);
    let failure = outcome.as_ref().err().map(|error| LastFailure(error.to_string()));
    if store.get::<LastFailure>(&key)? == failure {
        return Ok(TryResult::AsBefore);
    }
    for earlier in store.keys::<LastFailure>()?.iter().filter(|key| key.split(':').next() == Some(name)) {
        store.delete::<LastFailure>(earlier)?;
    }
    failure.map_or(Ok(()), |failure| store.put(&key, &failure)).map(|()| TryResult::Changed)
}

/// Returns why the last try at sending to `target` through the channel `name` failed, if it did.
pub(super) fn last_failure(context: &Context, name: &str, target: &str) -> Result<Option<String>> {
    Ok(context.store.get::<LastFailure>(&failure_key(name, target))?.map(|failure| failure.0))
}

fn failure_key(name: &str, target: &str) -> String {
    format!("{name}:{target}")
}

/// Returns what is known about each channel, without sending anything.
pub fn of_channels(context: &Context) -> Result<Vec<ChannelHealth<'_>>> {
    let mut healths = Vec::new();
    for channel in Channel::all(&context.config.settings.notify) {
        let problem = match channel.target(&context.town) {
            Ok(target) => last_failure(context, &channel.name, &target)?,
            Err(why) => Some(why),
        };
        healths.push(ChannelHealth { channel, problem });
    }
    Ok(healths)
}

/// Says why `gt`'s own alerts reach nobody, if no channel is left that would deliver them.
pub fn why_alerts_reach_nobody(channels: &[ChannelHealth]) -> Option<String> {
    let obstacle = |ChannelHealth { channel, problem }: &ChannelHealth| {
        let is_too_strict = channel.min_severity() > Severity::High;
        let problem = problem.as_deref().or(is_too_strict.then_some("sends only critical alerts"))?;
        Some(format!("{} {problem}", channel.name))
    };
    let obstacles: Vec<String> = channels.iter().map(obstacle).collect::<Option<_>>()?;
    Some(if obstacles.is_empty() { "no channel is switched on".into() } else { obstacles.join("; ") })
}

/// Sends a test message through every channel at once, whatever its least severity, and remembers the results.
pub fn test_channels(context: &Context) -> Result<Vec<ChannelTest>> {
    let Context { town, config, .. } = context;
    let advice = format!("Alerts from the town at {} arrive here.", town.root().display());
    let draft = Alert { condition: None, agent: None, title: "this is a test".into(), advice }.into_draft();
    let escalation = Escalation::unstored(EscalationDraft { severity: Severity::Medium.name(), ..draft });
    let message = Notification::of(town, &config.settings, &escalation);
    let channels = Channel::all(&config.settings.notify);
    let outcomes = std::thread::scope(|scope| {
        let threads = Vec::from_iter(channels.iter().map(|it| scope.spawn(|| it.send(town, &message))));
        Vec::from_iter(threads.into_iter().map(|thread| {
            thread.join().unwrap_or_else(|_| Err(NotifyError::Failed("could not be tried".into())))
        }))
    });
    let result = |(channel, outcome): (&Channel, Result<(), NotifyError>)| {
        note_try(context, &channel.name, &channel.target(town).unwrap_or_default(), &outcome)?;
        let error = outcome.err().map(|error| error.to_string());
        Ok(ChannelTest {
            kind: channel.destination.kind(),
            name: channel.name.clone(),
            ok: error.is_none(),
            error,
        })
    };
    channels.iter().zip(outcomes).map(result).collect()
}
