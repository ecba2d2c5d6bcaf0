//! The story: a period as `gt events --since` and the board show it. It begins with the agents' work. Then each event
//! becomes a sentence, and repeated events are folded into one entry.

mod wording;
pub mod work;

use std::collections::HashMap;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;

pub use self::wording::is_crash;
use self::wording::{Delivery, sentence_start};
use super::Tone;
use crate::address::{self, OVERSEER};
use crate::agent::rules::plan;
use crate::runtime::screen::last_words::is_only_a_border;
use crate::store::Store;
use crate::store::events::Event;
use crate::text;

/// The gap that ends a series of similar events. It is longer than the default crash-loop hold, so that a whole night
/// of one crash loop is a single series.
const SERIES_BREAKS_AFTER: TimeDelta = TimeDelta::minutes(45);
/// The length from which a series is folded into one entry.
const MIN_FOLDED_SERIES: usize = 3;
/// The number of an agent's last output lines that are shown under a bad event.
const LAST_LINES_SHOWN: usize = 3;

/// One line of the story, for an event or for a folded series of events.
#[derive(Serialize)]
pub struct StoryEntry {
    /// The id of the first event.
    pub id: i64,
    /// The time of the first event.
    pub time: DateTime<Utc>,
    pub sentence: String,
    pub tone: Tone,
    /// The agent's last lines of output, if the event is a bad one and has any.
    pub last_words: Vec<String>,
    /// The number of times that the event happened again.
    pub repeats: usize,
    /// The time of the last event.
    pub until: DateTime<Utc>,
}

impl StoryEntry {
    fn of(event: &Event, delivery: Delivery) -> StoryEntry {
        let (start, tone) = sentence_start(event, delivery);
        let start = start.replace("{}", event.agent.as_deref().unwrap_or("the town"));
        let reason = match event.reason.strip_suffix(&format!(" by {OVERSEER}")) {
            Some(action) => format!("{action} by you"),
            None => event.reason.clone(),
        };
        let sentence = text::one_line(&format!("{start} {reason}"));
        let lines =
            event.last_lines().into_iter().filter(|line| !is_only_a_border(line) && tone == Tone::Bad);
        let mut last_words =
            Vec::from_iter(lines.rev().take(LAST_LINES_SHOWN).map(|line| text::shorten(line, 160)));
        last_words.reverse();
        let sentence = text::shorten(sentence.trim().trim_end_matches(':'), 400);
        StoryEntry {
            id: event.id,
            time: event.time,
            sentence,
            tone,
            last_words,
            repeats: 0,
            until: event.time,
        }
    }
}

/// Whether the event is left out of the town's story: bookkeeping, or one of the many ordinary steps of a worker that
/// has no problem.
pub fn is_routine(event: &Event) -> bool {
    let is_worker_event = event.agent.as_deref().is_some_and(address::runs_steps);
    let notable_statuses =
        ["claimed", "fixing_ci", "resolving_conflict", "in_address", "merged", "failed", "cancelled"];
    match event.kind.as_str() {
        "agent.turn_ended"
        | "deacon.read_mail"
        | "spawn.requested"
        | "fleet.dispatched"
        | "fleet.reported"
        | "backup.made"
        | "worker.published"
        | "task.queued"
        | "task.started"
        | "task.done"
        | "escalation.acknowledged"
        | "escalation.closed" => true,
        "agent.started" if [plan::FIRST_START, plan::OVERDUE_START].contains(&&*event.reason) => true,
        "agent.started" | "agent.stopped" | "agent.exited" => is_worker_event && !is_crash(event),
        "conversation.left" => is_worker_event,
        "worker.status" => {
            !event.details.get("to").is_some_and(|to| notable_statuses.iter().any(|status| to == status))
        }
        _ => false,
    }
}

/// Whether the event is a merge, which the story lists apart.
pub fn is_merge(event: &Event) -> bool {
    event.kind == "merge.merged"
        || (event.kind == "worker.status" && event.details.get("to").is_some_and(|to| to == "merged"))
}

/// Turns `events`, which must be oldest first, into entries. A folded series takes the position of its first event.
pub fn to_entries<'a>(store: &Store, events: impl IntoIterator<Item = &'a Event>) -> Result<Vec<StoryEntry>> {
    let mut series = Vec::<(Delivery, Vec<&Event>)>::new();
    let mut latest = HashMap::new();
    for event in events {
        let delivery = delivery_of(store, event)?;
        let index = latest.entry((series_key(event), delivery)).or_insert(series.len());
        let continues = |earlier: &&mut Vec<&Event>| {
            earlier.last().is_some_and(|last| event.time - last.time < SERIES_BREAKS_AFTER)
        };
        match series.get_mut(*index).map(|(_, events)| events).filter(continues) {
            Some(earlier) => earlier.push(event),
            None => {
                *index = series.len();
                series.push((delivery, vec![event]));
            }
        }
    }
    let folded = series.iter().flat_map(|(delivery, events)| match events[..] {
        [first, .., last] if events.len() >= MIN_FOLDED_SERIES => {
            vec![StoryEntry {
                repeats: events.len() - 1,
                until: last.time,
                ..StoryEntry::of(first, *delivery)
            }]
        }
        _ => events.iter().map(|event| StoryEntry::of(event, *delivery)).collect(),
    });
    let mut entries = Vec::from_iter(folded);
    entries.sort_by_key(|entry| entry.id);
    Ok(entries)
}

fn delivery_of(store: &Store, event: &Event) -> Result<Delivery> {
    let id = event.details.get("escalation").and_then(|id| id.as_i64());
    Ok(match id.map(|id| store.escalation(id)).transpose()?.flatten() {
        Some(escalation) if !escalation.delivered_to.is_empty() => Delivery::Delivered,
        Some(escalation) if store.is_being_sent(escalation.id)? => Delivery::Pending,
        Some(_) => Delivery::Undelivered,
        None => Delivery::Unknown,
    })
}

/// The key that the events of one series share. Digits in the reason are ignored where they are only counts and times.
/// They are kept where they may be an exit status or a pull request's number, which make a different event.
fn series_key(event: &Event) -> (&str, Option<&str>, String) {
    let family = event.kind.split('.').next().unwrap_or_default();
    let numbers_matter = event.kind == "agent.exited"
        || !["agent", "boot", "daemon", "deacon", "health_check"].contains(&family);
    let words = event.reason.chars().filter(|character| numbers_matter || !character.is_ascii_digit());
    (&event.kind, event.agent.as_deref(), words.collect())
}

/// Counts the notable events, in a line like "2 merges, 1 failed worker, 3 crashes".
pub fn count_summary(events: &[Event]) -> String {
    let nouns = [
        ("merge", "merges"),
        ("task done", "tasks done"),
        ("blocked task", "blocked tasks"),
        ("failed task", "failed tasks"),
        ("failed worker", "failed workers"),
        ("CI failure on a base branch", "CI failures on a base branch"),
        ("outage of the daemon", "outages of the daemon"),
        ("full disk", "full disks"),
        ("crash", "crashes"),
        ("failed start", "failed starts"),
        ("stall", "stalls"),
        ("usage limit", "usage limits"),
        ("question", "questions"),
        ("alert", "alerts"),
    ];
    let noun_of = |event: &Event| {
        let to = event.details.get("to").unwrap_or_default();
        Some(match event.kind.as_str() {
            "merge.merged" => "merge",
            "worker.status" if to == "failed" => "failed worker",
            "repo.health_changed" if to == "red" => "CI failure on a base branch",
            "task.done" => "task done",
            "task.blocked" => "blocked task",
            "task.failed" => "failed task",
            "town.disk_full" => "full disk",
            "daemon.died" => "outage of the daemon",
            "agent.exited" if is_crash(event) => "crash",
            "agent.stalled" | "agent.looping" | "boot.restart" => "stall",
            "agent.launch_failed" => "failed start",
            "agent.rate_limited" => "usage limit",
            "agent.approval" | "agent.dialog" => "question",
            "escalation.raised" => "alert",
            _ => return None,
        })
    };
    let counted = nouns.into_iter().filter_map(|(one, many)| {
        match events.iter().filter(|event| noun_of(event) == Some(one)).count() {
            0 => None,
            1 => Some(format!("1 {one}")),
            count => Some(format!("{count} {many}")),
        }
    });
    Some(Vec::from_iter(counted).join(", "))
        .filter(|it| !it.is_empty())
        .unwrap_or("no merge, crash or alert".into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn events(rows: &[(i64, &str, &str)]) -> Vec<Event> {
        let event = |(id, (minute, kind, reason)): (usize, &(i64, &str, &str))| Event {
            id: id as i64,
            time: DateTime::UNIX_EPOCH + TimeDelta::minutes(*minute),
            kind: kind.to_string(),
            agent: Some("web".into()),
            reason: reason.to_string(),
            details: json!({ "exit_status": 1 }).as_object().unwrap().clone(),
        };
        rows.iter().enumerate().map(event).collect()
    }

    #[test]
    fn a_crash_loop_is_folded_but_a_later_crash_or_another_merge_is_not() {
        let crash = "exited with status 1";
        let night = events(&[
            (0, "agent.exited", crash),
            (0, "agent.started", "restart 1"),
            (1, "agent.exited", crash),
            (1, "agent.started", "restart 2"),
            (2, "merge.merged", "shop#1"),
            (2, "merge.merged", "shop#2"),
            (2, "merge.merged", "shop#3"),
            (30, "agent.exited", crash),
            (30, "agent.started", "restart 3"),
            (200, "agent.exited", crash),
        ]);
        let entries = to_entries(&Store::in_memory(), &night).unwrap();
        let shape = Vec::from_iter(entries.iter().map(|entry| (entry.id, entry.repeats)));
        assert_eq!(shape, [(0, 2), (1, 2), (4, 0), (5, 0), (6, 0), (9, 0)]);
        assert_eq!(
            (entries[0].sentence.as_str(), entries[0].until),
            ("web exited with status 1", night[7].time)
        );
        assert_eq!(count_summary(&night), "3 merges, 4 crashes");
    }

    #[test]
    fn a_kind_with_no_wording_of_its_own_still_gets_a_sentence() {
        let entries =
            to_entries(&Store::in_memory(), &events(&[(0, "health_check.missed", "no reply {}")])).unwrap();
        assert_eq!(entries[0].sentence, "web, health check missed: no reply {}");
    }
}
