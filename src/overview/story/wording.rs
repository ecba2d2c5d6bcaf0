//! The words with which the story tells each kind of event.

use crate::overview::Tone;
use crate::store::events::Event;

/// What has become of the alert that an event is about.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Delivery {
    /// At least one channel has delivered it.
    Delivered,
    Pending,
    /// No channel took it, or every one has failed.
    Undelivered,
    /// The event is about no alert, or about one whose delivery was not recorded.
    Unknown,
}

/// The words that come before the event's reason, with `{}` in place of its agent, and the event's tone.
pub fn sentence_start(event: &Event, delivery: Delivery) -> (String, Tone) {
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
        "agent.over_budget" => ("{} was stopped:", Tone::Doubtful),
        "task.queued" => ("{} had this queued:", Tone::Plain),
        "task.started" => ("{} was given", Tone::Plain),
        "task.done" => ("{} finished", Tone::Good),
        "task.reminded" => ("{} was reminded of", Tone::Plain),
        "task.check_failed" => ("{} was sent the failed check of", Tone::Doubtful),
        "task.blocked" => ("{} was blocked on", Tone::Bad),
        "task.unblocked" => ("{} went on with", Tone::Plain),
        "task.failed" => ("{} failed", Tone::Bad),
        "task.cancelled" => ("{} had this cancelled:", Tone::Plain),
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
        "merge.enqueued" => ("The gate gave the merge queue pull request", Tone::Plain),
        "repo.tried" if detail("ok") == false => ("The trial of", Tone::Bad),
        "repo.tried" => ("The trial of", Tone::Plain),
        "worker.ci_rerun" | "worker.squashed" => ("", Tone::Plain),
        "witness.woken" | "refinery.woken" => ("{} was mailed:", Tone::Plain),
        "refinery.proposed" => ("{} opened pull request", Tone::Good),
        "repo.renamed" => ("The repository of", Tone::Plain),
        "merge.refused" => ("The gate refused pull request", Tone::Doubtful),
        "repo.health_changed" if detail("to") == "red" => ("CI of", Tone::Bad),
        "repo.health_changed" => ("CI of", Tone::Plain),
        "repo.guard_changed" if detail("enabled") == false => ("The guard of", Tone::Bad),
        "repo.guard_changed" | "repo.guard_enabled" => ("The guard of", Tone::Plain),
        "escalation.raised" => match delivery {
            Delivery::Delivered => ("You were alerted:", Tone::Doubtful),
            Delivery::Pending => ("An alert has not reached you yet:", Tone::Doubtful),
            Delivery::Undelivered => ("An alert reached nobody:", Tone::Bad),
            Delivery::Unknown => ("An alert was raised:", Tone::Doubtful),
        },
        "agent.answered" => ("You answered {} with", Tone::Plain),
        "town.disk_full" => ("The disk was full", Tone::Bad),
        "worker.published" => ("", Tone::Plain),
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
        "fleet.lost" => ("{} lost its host:", Tone::Doubtful),
        "fleet.dispatched" | "fleet.reported" | "fleet.given_back" | "fleet.fenced" | "fleet.resumed"
        | "fleet.step_ended" | "fleet.late_work" | "fleet.side_work" => ("{}:", Tone::Plain),
        "notify.unavailable" | "notify.failed" => ("A notification could not be sent:", Tone::Doubtful),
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
