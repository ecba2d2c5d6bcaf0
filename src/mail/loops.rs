//! The rule that finds agents who keep answering each other's messages and do nothing else. This module does no I/O.
//!
//! A message is taken to answer the one that its sender last received, whatever its text, so messages form chains. Work
//! between two messages shortens the chain. A chain that passes from one agent to another too often is a loop.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::os::moment::Moment;
use crate::store::Document;

/// The tool calls for each message that never count as work: one to read and one to answer.
const CALLS_FOR_MAIL: u64 = 2;
/// How many messages one tool call of work takes off a chain. It does not end the chain, because agents in a loop make
/// a stray call now and then.
const HOPS_PER_CALL: usize = 4;
/// The tool calls of work after which a message is delivered even though its sender is in a loop.
const REAL_WORK: u64 = 3;
/// An answer that takes this long starts a new chain, because the time may have gone into one long tool call.
const SLOW_ANSWER: Duration = Duration::from_secs(10 * 60);
/// The same for an agent whose tool calls are unknown. It is shorter, because time is the only sign of its work.
const SLOW_ANSWER_WITHOUT_HOOKS: Duration = Duration::from_secs(2 * 60);
/// The longest ring of agents that is found. It bounds the length of a stored chain.
const LONGEST_RING: usize = 20;

/// One message in a chain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hop {
    pub from: String,
    pub to: String,
    /// Whether the message was sent with `--type task`.
    pub is_task: bool,
}

/// A series of messages, oldest first, in which each answers the one before.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Chain(Vec<Hop>);

/// The number of tool calls that one run of an agent has finished.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ToolCount {
    pub run: String,
    pub done: u64,
}

/// What an agent did between its last message and the one that it is sending.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effort {
    /// It did little but mail, as far as is known.
    Little,
    RealWork,
}

/// One agent's part in the recent messages between agents.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Correspondent {
    /// The chain that the agent's next message continues.
    chain: Chain,
    /// When the last message of `chain` arrived.
    received_at: Option<Moment>,
    /// Whether the agent has sent a message since then.
    has_answered: bool,
    /// The agent's tool calls at the time of its last message.
    tools: Option<ToolCount>,
    /// How many commands the agent has run to look at or tidy its mailbox since its last message.
    mailbox_commands: u64,
}

impl Document for Correspondent {
    const KIND: &'static str = "correspondent";
    const IS_REBUILT: bool = true;
}

impl Correspondent {
    /// Notes the arrival of the last message of `chain`. Of several unanswered chains the longest is kept, so that
    /// other mail does not hide a loop.
    pub fn receive(&mut self, chain: Chain, now: Moment) {
        if self.has_answered || self.is_stale(now) || chain.0.len() >= self.chain.0.len() {
            self.chain = chain;
            self.received_at = Some(now);
            self.has_answered = false;
        }
    }

    /// Notes a command such as `gt mail read`, so that its tool call does not count as work.
    pub fn note_mailbox_command(&mut self) {
        self.mailbox_commands += 1;
    }

    /// Notes that the agent is sending a message, and shortens its chain by the work that it has done. `tools` is
    /// `None` for an agent that has no hooks.
    pub fn send(&mut self, tools: Option<ToolCount>, now: Moment) -> Effort {
        let calls = match (&tools, &self.tools) {
            (Some(count), Some(before)) if count.run == before.run => count.done.saturating_sub(before.done),
            (Some(count), _) => count.done,
            (None, _) => 0,
        };
        let work = calls.saturating_sub(CALLS_FOR_MAIL.max(self.mailbox_commands + 1));
        let slow = if tools.is_some() { SLOW_ANSWER } else { SLOW_ANSWER_WITHOUT_HOOKS };
        let is_slow = self.received_at.is_none_or(|at| now.since(at) >= slow);
        let cancelled = if is_slow { usize::MAX } else { (work as usize).saturating_mul(HOPS_PER_CALL) };
        self.chain.0.truncate(self.chain.0.len().saturating_sub(cancelled));
        self.has_answered = true;
        self.tools = tools;
        self.mailbox_commands = 0;
        if work >= REAL_WORK { Effort::RealWork } else { Effort::Little }
    }

    /// Returns the chain that ends with the agent's message `hop`, cut to the length that finding a loop of `rounds`
    /// needs. A task starts a new chain, unless it answers a task.
    pub fn chain_with(&self, hop: Hop, rounds: usize) -> Chain {
        let earlier = &self.chain.0;
        let is_new_task = hop.is_task && earlier.last().is_none_or(|last| !last.is_task);
        let kept = if is_new_task { 0 } else { earlier.len().min(rounds.saturating_mul(LONGEST_RING)) };
        Chain(earlier[earlier.len() - kept..].iter().cloned().chain([hop]).collect())
    }

    /// Whether the agent has received nothing for so long that its next message starts a new chain.
    pub fn is_stale(&self, now: Moment) -> bool {
        self.received_at.is_none_or(|at| now.since(at) >= SLOW_ANSWER)
    }
}

impl Chain {
    /// Returns the agents in the loop, if the chain has already taken its last hop `rounds` times. They are the senders
    /// of the latest round, so an agent that only started the exchange or gets copies of it is left out.
    pub fn agents_in_loop(&self, rounds: usize) -> Option<BTreeSet<String>> {
        let (last, earlier) = self.0.split_last()?;
        let is_repeat = |hop: &Hop| hop.from == last.from && hop.to == last.to;
        let round = &earlier[earlier.iter().rposition(is_repeat)?..];
        let agents = round.iter().map(|hop| hop.from.clone()).chain([last.to.clone()]);
        (earlier.iter().filter(|hop| is_repeat(hop)).count() >= rounds).then(|| agents.collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    const ROUNDS: usize = 10;

    /// Agents that send each other messages, and the first loop among them.
    #[derive(Default)]
    struct Exchange {
        agents: BTreeMap<String, Correspondent>,
        tools: BTreeMap<String, ToolCount>,
        /// The seconds between two messages.
        pace: u64,
        sent: u64,
        /// The senders whose messages are tasks.
        task_senders: &'static [&'static str],
        /// The number of the message at which the loop was found, and its agents.
        found: Option<(u64, String)>,
    }

    impl Exchange {
        /// Sends a message after `calls` tool calls, or from an agent without hooks if that is `None`.
        fn send(&mut self, from: &str, to: &str, calls: Option<u64>) -> Effort {
            self.sent += 1;
            let now = Moment::at(self.sent * self.pace);
            let tools = calls.map(|calls| {
                let count = self.tools.entry(from.into()).or_insert(ToolCount { run: "1".into(), done: 0 });
                count.done += calls;
                count.clone()
            });
            let sender = self.agents.entry(from.into()).or_default();
            let effort = sender.send(tools, now);
            let hop = Hop { from: from.into(), to: to.into(), is_task: self.task_senders.contains(&from) };
            let chain = sender.chain_with(hop, ROUNDS);
            assert!(chain.0.len() <= ROUNDS * LONGEST_RING + 1);
            let found = chain.agents_in_loop(ROUNDS).map(|agents| (self.sent, String::from_iter(agents)));
            self.found = self.found.take().or(found);
            self.agents.entry(to.into()).or_default().receive(chain, now);
            effort
        }

        /// Passes 300 messages round the agents that the letters of `ring` name. `calls` is given each one's number.
        fn ring(mut self, ring: &str, calls: impl Fn(usize) -> Option<u64>) -> Option<(u64, String)> {
            let name = |index: usize| &ring[index % ring.len()..][..1];
            for index in 0..300 {
                self.send(name(index), name(index + 1), calls(index));
            }
            self.found
        }
    }

    fn at_pace(pace: u64) -> Exchange {
        Exchange { pace, ..Exchange::default() }
    }

    #[test]
    fn a_pair_or_a_ring_that_only_answers_is_a_loop_at_any_usual_pace() {
        for (ring, at) in [("ab", 21), ("abc", 31), ("abcdefg", 71)] {
            for pace in [0, 20, 60] {
                for calls in [None, Some(1), Some(2)] {
                    assert_eq!(at_pace(pace).ring(ring, |_| calls), Some((at, ring.into())));
                }
            }
        }
    }

    #[test]
    fn work_by_any_agent_of_the_ring_is_no_loop_but_a_stray_call_hides_none() {
        assert_eq!(at_pace(20).ring("ab", |index| Some(if index % 2 == 0 { 1 } else { 3 })), None);
        assert_eq!(at_pace(20).ring("abc", |index| Some(if index % 15 == 0 { 9 } else { 1 })), None);
        assert!(at_pace(20).ring("ab", |index| Some(if index % 9 == 0 { 3 } else { 2 })).is_some());
    }

    #[test]
    fn a_slow_answer_counts_as_work() {
        assert_eq!(at_pace(120).ring("ab", |_| None), None);
        assert!(at_pace(120).ring("ab", |_| Some(1)).is_some());
        assert_eq!(at_pace(600).ring("ab", |_| Some(1)), None);
    }

    #[test]
    fn calls_that_read_mail_are_not_work() {
        let mut exchange = at_pace(20);
        for (from, to) in [("a", "b"), ("b", "a")].repeat(11) {
            (0..3).for_each(|_| exchange.agents.entry(from.into()).or_default().note_mailbox_command());
            exchange.send(from, to, Some(4));
        }
        assert_eq!(exchange.found, Some((21, "ab".into())));
        assert_eq!(exchange.send("a", "b", Some(4)), Effort::Little);
        assert_eq!(exchange.send("a", "b", Some(5)), Effort::RealWork);
    }

    #[test]
    fn a_headless_agents_calls_are_counted_afresh_in_each_run() {
        for (calls, is_loop) in [(2, true), (6, false)] {
            let mut exchange = at_pace(20);
            for (run, (from, to)) in [("a", "b"), ("b", "a")].repeat(30).into_iter().enumerate() {
                exchange.tools.insert(from.into(), ToolCount { run: run.to_string(), done: 0 });
                exchange.send(from, to, Some(calls));
            }
            assert_eq!(exchange.found.is_some(), is_loop);
        }
    }

    #[test]
    fn tasks_with_a_report_each_are_no_loop_unless_the_reports_are_tasks_too() {
        assert_eq!(Exchange { task_senders: &["a"], ..at_pace(1) }.ring("ab", |_| None), None);
        assert!(Exchange { task_senders: &["a", "b"], ..at_pace(1) }.ring("ab", |_| None).is_some());
    }

    #[test]
    fn many_workers_batches_and_one_way_reports_are_no_loop() {
        let mut exchange = at_pace(1);
        for worker in (0..50).map(|number| number.to_string()) {
            exchange.send("lead", &worker, None);
            exchange.send(&worker, "lead", None);
        }
        for (from, to) in [("lead", "a"), ("a", "lead"), ("a", "witness")] {
            (0..50).for_each(|_| _ = exchange.send(from, to, None));
        }
        assert_eq!(exchange.found, None);
    }

    #[test]
    fn other_mail_neither_hides_a_loop_nor_joins_it() {
        let mut exchange = at_pace(1);
        for (from, to) in [("s", "a"), ("a", "w"), ("a", "b"), ("s", "b"), ("b", "a")].repeat(11) {
            exchange.send(from, to, None);
        }
        assert_eq!(exchange.found, Some((53, "ab".into())));
    }
}
