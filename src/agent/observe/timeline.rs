//! Each agent's states over the last day, as the patrol saw them. Time that it did not see is left empty.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::store::Document;
use crate::store::spans::Span;

pub const LENGTH: TimeDelta = TimeDelta::hours(24);
const KEY: &str = "town";
/// A slow cycle is no gap.
const CYCLE_MAY_TAKE: Duration = Duration::from_secs(120);

/// One document for all, so that a cycle in which nothing changes is one write.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CurrentStates {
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

    /// Returns the spans that are over.
    fn advance(
        &mut self,
        seen: BTreeMap<String, String>,
        now: DateTime<Utc>,
        longest_gap: Duration,
    ) -> Vec<Span> {
        let is_unbroken = (now - self.seen_at).to_std().is_ok_and(|gap| gap <= longest_gap);
        let is_over = |span: &Span| !is_unbroken || seen.get(&span.agent) != Some(&span.state);
        let over = Vec::from_iter(self.spans(if is_unbroken { now } else { self.seen_at }).filter(is_over));
        for span in &over {
            self.states.remove(&span.agent);
        }
        for (agent, state) in seen {
            self.states.entry(agent).or_insert((state, now));
        }
        self.seen_at = now;
        over
    }
}

pub fn note(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    let seen = agents.iter().map(|agent| (agent.address.clone(), agent.state().to_string())).collect();
    keep(context, seen)
}

/// For when the town goes down, however briefly.
pub fn break_off(context: &Context) -> Result<()> {
    keep(context, BTreeMap::new())
}

fn keep(context: &Context, seen: BTreeMap<String, String>) -> Result<()> {
    let longest_gap = context.config.settings.deacon.cycle + CYCLE_MAY_TAKE;
    context.store.update(KEY, |present: &mut CurrentStates| {
        let over = present.advance(seen, Utc::now(), longest_gap);
        over.iter().try_for_each(|span| context.store.add_span(span))?;
        if over.is_empty() { Ok(()) } else { context.store.drop_spans_before(present.seen_at - LENGTH) }
    })
}

/// By agent, the oldest first.
pub fn read(context: &Context, now: DateTime<Utc>) -> Result<BTreeMap<String, Vec<Span>>> {
    let present: CurrentStates = context.store.get_or_default(KEY)?;
    let start = now - LENGTH;
    let mut timelines = BTreeMap::<String, Vec<Span>>::new();
    for span in context.store.spans_after(start)?.into_iter().chain(present.spans(present.seen_at)) {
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
        let mut present = CurrentStates::default();
        let mut look = |second, seen: &[(&str, &str)]| {
            let seen = seen.iter().map(|(agent, state)| (agent.to_string(), state.to_string())).collect();
            let over =
                present.advance(seen, DateTime::from_timestamp(second, 0).unwrap(), Duration::from_secs(60));
            let told = |it: &Span| {
                format!("{} {} {}-{}", it.agent, it.state, it.since.timestamp(), it.until.timestamp())
            };
            Vec::from_iter(over.iter().map(told))
        };
        assert_eq!(look(100, &[("a", "idle"), ("b", "running")]), [""; 0]);
        assert_eq!(look(130, &[("a", "idle"), ("b", "running")]), [""; 0]);
        assert_eq!(look(160, &[("a", "working")]), ["a idle 100-160", "b running 100-160"]);
        assert_eq!(look(190, &[("a", "working")]), [""; 0]);
        assert_eq!(look(900, &[("a", "working")]), ["a working 160-190"], "the machine slept");
        assert_eq!(look(500, &[("a", "working")]), ["a working 900-900"], "the clock was set back");
    }
}
