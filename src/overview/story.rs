//! The story: the event log as `gt events --since` and the board show it. Each event becomes a sentence, repeated
//! events are folded into one entry, and one line sums up the whole period.

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;

use super::Tone;
use crate::address::{self, OVERSEER};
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
    pub fn of(event: &Event) -> StoryEntry {
        let (start, tone) = sentence_start(event);
        let start = start.replace("{}", event.agent.as_deref().unwrap_or("the town"));
        let reason = match event.reason.strip_suffix(&format!(" by {OVERSEER}")) {
            Some(action) => format!("{action} by you"),
            None => event.reason.clone(),
        };
        let sentence = text::one_line(&format!("{start} {reason}"));
        let lines = event.details.get("last_lines").and_then(|lines| lines.as_array()).into_iter().flatten();
        let lines = lines
            .filter_map(|line| line.as_str())
            .filter(|line| !line.trim().is_empty() && tone == Tone::Bad);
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
    let is_worker_event = event.agent.as_deref().and_then(address::as_worker).is_some();
    let notable_statuses =
        ["claimed", "fixing_ci", "resolving_conflict", "in_address", "merged", "failed", "cancelled"];
    match event.kind.as_str() {
        "agent.turn_ended" | "deacon.read_mail" | "spawn.requested" | "fleet.dispatched"
        | "fleet.reported" => true,
        "agent.started" | "agent.stopped" | "agent.exited" => is_worker_event && !is_crash(event),
        "conversation.left" => is_worker_event,
        "worker.status" => {
            !event.details.get("to").is_some_and(|to| notable_statuses.iter().any(|status| to == status))
        }
        _ => false,
    }
}

/// Turns `events`, which must be oldest first, into entries. A folded series takes the position of its first event.
pub fn to_entries<'a>(events: impl IntoIterator<Item = &'a Event>) -> Vec<StoryEntry> {
    let mut series = Vec::<Vec<&Event>>::new();
    let mut latest = HashMap::new();
    for event in events {
        let index = latest.entry(series_key(event)).or_insert(series.len());
        let continues = |earlier: &&mut Vec<&Event>| {
            earlier.last().is_some_and(|last| event.time - last.time < SERIES_BREAKS_AFTER)
        };
        match series.get_mut(*index).filter(continues) {
            Some(earlier) => earlier.push(event),
            None => {
                *index = series.len();
                series.push(vec![event]);
            }
        }
    }
    let folded = series.iter().flat_map(|events| match events[..] {
        [first, .., last] if events.len() >= MIN_FOLDED_SERIES => {
            vec![StoryEntry { repeats: events.len() - 1, until: last.time, ..StoryEntry::of(first) }]
        }
        _ => events.iter().map(|event| StoryEntry::of(event)).collect(),
    });
    let mut entries = Vec::from_iter(folded);
    entries.sort_by_key(|entry| entry.id);
    entries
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

/// The words that come before the event's reason, with `{}` in place of its agent, and the event's tone.
fn sentence_start(event: &Event) -> (String, Tone) {
    let detail = |key: &str| event.details.get(key).unwrap_or_default();
    let manual_prefixes = ["started by ", "stopped by ", "restarted by ", "killed by ", "paused by "];
    let is_by_hand = manual_prefixes.iter().any(|words| event.reason.starts_with(words));
    let (words, tone) = match event.kind.as_str() {
        "agent.started" | "agent.stopped" if is_by_hand => ("{} was", Tone::Plain),
        "town.paused" if is_by_hand => ("The town was", Tone::Doubtful),
        "agent.exited" if is_crash(event) => ("{}", Tone::Bad),
        "agent.exited" => ("{}", Tone::Plain),
        "agent.launch_failed" => ("{}", Tone::Bad),
        "agent.started" => ("{} started:", Tone::Plain),
        "agent.resumed" | "worker.resumed" => ("{} was resumed:", Tone::Plain),
        "agent.stopped" => ("{} stopped:", Tone::Plain),
        "agent.killed" => ("{} was killed:", Tone::Bad),
        "agent.replaced" => ("{} was replaced:", Tone::Plain),
        "agent.adopted" => ("{} was adopted:", Tone::Plain),
        "agent.handoff" => ("{} handed off:", Tone::Plain),
        "agent.held" => ("{} had its restarts put on hold:", Tone::Bad),
        "agent.approval" => ("{} asked for an approval:", Tone::Bad),
        "agent.dialog" => ("{} showed a dialog:", Tone::Bad),
        "agent.auth_error" => ("{} needed a login:", Tone::Bad),
        "agent.stalled" => ("{} stalled:", Tone::Bad),
        "agent.looping" => ("{} got stuck in a loop:", Tone::Bad),
        "agent.rate_limited" => ("{} hit a usage limit:", Tone::Doubtful),
        "agent.api_error" => ("{} got an API error:", Tone::Doubtful),
        "agent.context_full" => ("{} filled its context:", Tone::Doubtful),
        "agent.context_lost" => ("{} began a new conversation, because", Tone::Doubtful),
        "conversation.left" => ("", Tone::Plain),
        "agent.interrupted" => ("{} was interrupted:", Tone::Doubtful),
        "agent.turn_ended" if detail("outcome") == "done" => ("{} finished a turn:", Tone::Plain),
        "agent.turn_ended" if detail("outcome") == "failed" => ("{} had a turn fail:", Tone::Doubtful),
        "agent.turn_ended" => ("{} had a turn interrupted:", Tone::Plain),
        "agent.nudged" => ("{} was nudged:", Tone::Plain),
        "agent.continued" => ("{} was told to continue", Tone::Plain),
        "agent.recovered" => ("{} recovered: it was", Tone::Good),
        "agent.memory_warning" | "worker.stuck" | "town.mass_death" => ("", Tone::Bad),
        "worker.status" if detail("to") == "merged" => ("", Tone::Good),
        "worker.status" if detail("to") == "failed" => ("", Tone::Bad),
        "worker.status" => ("", Tone::Plain),
        "merge.merged" => ("The gate merged pull request", Tone::Good),
        "merge.refused" => ("The gate refused pull request", Tone::Doubtful),
        "repo.health_changed" if detail("to") == "red" => ("CI of", Tone::Bad),
        "repo.health_changed" => ("CI of", Tone::Plain),
        "repo.guard_changed" if detail("enabled") == false => ("The guard of", Tone::Bad),
        "repo.guard_changed" | "repo.guard_enabled" => ("The guard of", Tone::Plain),
        "escalation.raised" => ("You were alerted:", Tone::Doubtful),
        "daemon.started" => ("The daemon started as", Tone::Plain),
        "daemon.died" => ("The previous daemon had died:", Tone::Bad),
        "daemon.stopped" => ("The daemon stopped:", Tone::Plain),
        "boot.start" => ("Boot asked for the Deacon to be started:", Tone::Plain),
        "boot.nudge" => ("Boot nudged the Deacon:", Tone::Plain),
        "boot.wake" => ("Boot woke the Deacon:", Tone::Doubtful),
        "boot.restart" => ("Boot restarted the Deacon:", Tone::Bad),
        "town.paused" => ("The town was paused:", Tone::Doubtful),
        "town.resumed" => ("The town was", Tone::Plain),
        "fleet.connected" => ("The town connected to its fleet at", Tone::Plain),
        "fleet.disconnected" => ("The town lost its connection to the fleet:", Tone::Doubtful),
        "fleet.host_joined" => ("A host joined:", Tone::Plain),
        "fleet.host_left" => ("A host left:", Tone::Plain),
        "fleet.host_evicted" => ("A host was evicted:", Tone::Bad),
        "fleet.host_requested" => ("An ephemeral host was requested:", Tone::Plain),
        "fleet.lost" => ("{} lost an attempt:", Tone::Doubtful),
        "fleet.dispatched" | "fleet.reported" | "fleet.given_back" | "fleet.fenced" => ("{}:", Tone::Plain),
        "notify.unavailable" => ("A notification could not be sent:", Tone::Doubtful),
        "backup.made" => ("The database was backed up to", Tone::Plain),
        kind => return default_sentence_start(kind, event.agent.is_some()),
    };
    (words.into(), tone)
}

/// The words and tone for a kind of event that has no wording of its own, made from the kind's name.
fn default_sentence_start(kind: &str, has_agent: bool) -> (String, Tone) {
    let words = kind.strip_prefix("agent.").unwrap_or(kind).replace(['.', '_'], " ");
    let tone = if kind.ends_with("failed") || kind.ends_with("invalid") { Tone::Bad } else { Tone::Plain };
    if has_agent {
        return (format!("{{}}, {words}:"), tone);
    }
    let (first, rest) = words.split_at(words.ceil_char_boundary(1));
    (format!("{}{rest}:", first.to_uppercase()), tone)
}

/// Whether the event is an exit by a signal or with a non-zero status. An unknown status, as after a reboot, does not
/// count.
pub fn is_crash(event: &Event) -> bool {
    let number = |key: &str| event.details.get(key).and_then(|value| value.as_i64());
    event.kind == "agent.exited"
        && (number("signal").is_some() || number("exit_status").is_some_and(|it| it != 0))
}

/// Counts the notable events, in a line like "2 merges, 1 failed worker, 3 crashes".
pub fn count_summary(events: &[Event]) -> String {
    let nouns = [
        ("merge", "merges"),
        ("failed worker", "failed workers"),
        ("CI failure on a base branch", "CI failures on a base branch"),
        ("outage of the daemon", "outages of the daemon"),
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
        let entries = to_entries(&night);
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
        let entries = to_entries(&events(&[(0, "health_check.missed", "no reply {}")]));
        assert_eq!(entries[0].sentence, "web, health check missed: no reply {}");
    }
}
