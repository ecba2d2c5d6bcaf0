//! Each agent's states over the last days, as the patrol observed them. Time that it did not observe is left empty.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::runtime::state::State;
use crate::store::Document;
use crate::store::spans::Span;

/// How far back the board's timeline goes.
pub const LENGTH: TimeDelta = TimeDelta::hours(24);
/// How long a span is kept. The story of a week needs it.
const KEPT_FOR: TimeDelta = TimeDelta::days(8);
const KEY: &str = "town";
/// The extra time allowed between two observations, so that a slow cycle does not leave a gap.
const CYCLE_MAY_TAKE: Duration = Duration::from_secs(120);

/// The current state of every agent. They share one document, so a cycle in which nothing changes costs one write.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CurrentStates {
    /// When the states were last observed.
    seen_at: DateTime<Utc>,
    /// Each agent's state, and when it began.
    states: BTreeMap<String, (String, DateTime<Utc>)>,
}

impl Document for CurrentStates {
    const KIND: &'static str = "timeline";
    const IS_REBUILT: bool = true;
}

impl CurrentStates {
    fn spans(&self, until: DateTime<Utc>) -> impl Iterator<Item = Span> {
        let states = self.states.clone().into_iter();
        states.map(move |(agent, (state, since))| Span { agent, state, since, until })
    }

    /// Records the states observed at `now`, and returns the spans that have ended.
    fn advance(
        &mut self,
        observed: BTreeMap<String, String>,
        now: DateTime<Utc>,
        longest_gap: Duration,
    ) -> Vec<Span> {
        let is_unbroken = (now - self.seen_at).to_std().is_ok_and(|gap| gap <= longest_gap);
        let has_ended = |span: &Span| !is_unbroken || observed.get(&span.agent) != Some(&span.state);
        let ended =
            Vec::from_iter(self.spans(if is_unbroken { now } else { self.seen_at }).filter(has_ended));
        for span in &ended {
            self.states.remove(&span.agent);
        }
        for (agent, state) in observed {
            self.states.entry(agent).or_insert((state, now));
        }
        self.seen_at = now;
        ended
    }
}

/// Adds one observation of all agents to the timeline.
pub fn note(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    let observed = agents.iter().map(|agent| (agent.address.clone(), agent.state().to_string())).collect();
    store_states(context, observed)
}

/// Adds an observation of one agent between two cycles, so that a short turn is in the timeline too.
pub fn note_one(context: &Context, agent: &AgentSnapshot) -> Result<()> {
    let states = context.store.get_or_default::<CurrentStates>(KEY)?.states.into_iter();
    let mut observed = BTreeMap::from_iter(states.map(|(address, (state, _))| (address, state)));
    let state = agent.state().to_string();
    let is_new = observed.insert(agent.address.clone(), state.clone()) != Some(state);
    if is_new { store_states(context, observed) } else { Ok(()) }
}

/// Returns each agent's address and state, as they were last observed.
pub fn last_states(context: &Context) -> Result<Vec<(String, State)>> {
    let states = context.store.get_or_default::<CurrentStates>(KEY)?.states.into_iter();
    Ok(states
        .map(|(address, (state, _))| (address, serde_json::from_value(state.into()).unwrap_or_default()))
        .collect())
}

/// Ends every agent's current span. This is called when the town goes down, so that even a brief stop shows as a gap.
pub fn end_all_spans(context: &Context) -> Result<()> {
    store_states(context, BTreeMap::new())
}

fn store_states(context: &Context, observed: BTreeMap<String, String>) -> Result<()> {
    let longest_gap = context.config.settings.deacon.cycle + CYCLE_MAY_TAKE;
    context.store.update(KEY, |current: &mut CurrentStates| {
        let ended = current.advance(observed, Utc::now(), longest_gap);
        ended.iter().try_for_each(|span| context.store.add_span(span))?;
        if ended.is_empty() { Ok(()) } else { context.store.drop_spans_before(current.seen_at - KEPT_FOR) }
    })
}

/// Returns the spans that reach past `start` by agent, the oldest first.
pub fn read(context: &Context, start: DateTime<Utc>) -> Result<BTreeMap<String, Vec<Span>>> {
    let current: CurrentStates = context.store.get_or_default(KEY)?;
    let mut timelines = BTreeMap::<String, Vec<Span>>::new();
    for span in context.store.spans_after(start)?.into_iter().chain(current.spans(current.seen_at)) {
        if span.until > start {
            timelines.entry(span.agent.clone()).or_default().push(span);
        }
    }
    Ok(timelines)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_ends_at_a_change_and_never_covers_time_that_nobody_saw() {
        let mut current = CurrentStates::default();
        let mut observe = |second, observed: &[(&str, &str)]| {
            let observed =
                observed.iter().map(|(agent, state)| (agent.to_string(), state.to_string())).collect();
            let ended = current.advance(
                observed,
                DateTime::from_timestamp(second, 0).unwrap(),
                Duration::from_secs(60),
            );
            let describe = |it: &Span| {
                format!("{} {} {}-{}", it.agent, it.state, it.since.timestamp(), it.until.timestamp())
            };
            Vec::from_iter(ended.iter().map(describe))
        };
        assert_eq!(observe(100, &[("a", "idle"), ("b", "running")]), [""; 0]);
        assert_eq!(observe(130, &[("a", "idle"), ("b", "running")]), [""; 0]);
        assert_eq!(observe(160, &[("a", "working")]), ["a idle 100-160", "b running 100-160"]);
        assert_eq!(observe(190, &[("a", "working")]), [""; 0]);
        assert_eq!(observe(900, &[("a", "working")]), ["a working 160-190"], "the machine slept");
        assert_eq!(observe(500, &[("a", "working")]), ["a working 900-900"], "the clock was set back");
    }
}
