//! A model's second opinion on a wake or a restart. Boot follows advice that is milder than the rules' action, and
//! never advice that is harsher.

use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::decide::{BootAction, BootDecision, DeaconCondition, DeaconVitals};
use super::observe::Observation;
use crate::address::{BOOT, DEACON};
use crate::agent::observe::output;
use crate::context::Context;
use crate::os::Mode;
use crate::os::moment::Moment;
use crate::runtime::ask::{Model, Question, without_file_mentions};
use crate::runtime::launch::LaunchTarget;
use crate::store::Document;
use crate::text;
use crate::usage::budget;
use crate::usage::budget::standing::Spender;

/// A model can delay the rules' action for `very_stale` or for this long, whichever is longer. After that, Boot follows
/// the rules.
const SHORTEST_DELAY_ALLOWED: Duration = Duration::from_secs(5 * 60);
/// How many of the last lines of the Deacon's output the model is shown.
const SCREEN_LINES: usize = 40;

/// The model's answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct BootAdvice {
    action: BootAction,
    #[serde(default)]
    reason: String,
}

impl BootAdvice {
    /// The same advice, with a reason that fits in one line of an event.
    fn shortened(self) -> BootAdvice {
        BootAdvice { reason: text::shorten(&text::one_line(&self.reason), 300), ..self }
    }

    /// Rejects `start`, since a model is asked only about a Deacon that is running.
    fn is_allowed(&self) -> bool {
        self.action != BootAction::Start
    }
}

/// Boot's last question to the model, stored so that the same question is not asked twice.
#[derive(Serialize, Deserialize)]
pub struct LastAsked {
    /// A fingerprint of the Deacon's run, heartbeat, pane and mail, and of the action that the rules proposed.
    evidence: String,
    /// Identifies the period without a heartbeat: the Deacon's run, and the time of its last heartbeat.
    silence: String,
    /// When the model first advised a milder action during that period.
    held_back_since: Option<Moment>,
    /// The model's answer, or `None` if it gave no usable one.
    #[serde(rename = "verdict")]
    advice: Option<BootAdvice>,
}

impl Document for LastAsked {
    const KIND: &'static str = "boot_advice";
    const IS_REBUILT: bool = true;
}

/// Returns the rules' decision as amended by the model's advice, waiting up to `limit` for an answer.
///
/// The decision is unchanged if no model is configured, or if there is no reason to ask it. `runtime` names an agent CLI
/// to ask in place of the configured model.
pub fn consult(
    context: &Context,
    runtime: Option<&str>,
    observation: &Observation,
    by_rules: BootDecision,
    limit: Duration,
) -> Result<BootDecision> {
    let settings = &context.config.settings;
    let has_model = settings.boot.command.is_some() || runtime.or(settings.boot.runtime.cli()).is_some();
    let (DeaconCondition::Alive(vitals), BootAction::Wake | BootAction::Restart) =
        (&observation.condition, by_rules.action)
    else {
        return Ok(by_rules);
    };
    if !has_model
        || observation.mode == Mode::Degraded
        || budget::why_used_up(context, Spender::Town)?.is_some()
    {
        return Ok(by_rules);
    }
    // The evidence leaves out the heartbeat's age and Boot's own wakes, which change while nothing happens.
    let heartbeat = observation.heartbeat.as_ref().map(|heartbeat| heartbeat.written);
    let pane = vitals.pane.as_ref().map(|marks| marks.pane.fingerprint());
    let letter = context.store.newest_letter_not_from(DEACON, BOOT)?;
    let evidence = text::fingerprint(
        &json!([observation.deacon.run_name(), heartbeat, pane, letter, by_rules.action]).to_string(),
    );
    let silence = json!([observation.deacon.run_name(), heartbeat]).to_string();

    let last = context.store.get::<LastAsked>(BOOT)?.filter(|last| last.silence == silence);
    let held_back_since = last.as_ref().and_then(|last| last.held_back_since);
    let allowed = settings.deacon.thresholds().very_stale.max(SHORTEST_DELAY_ALLOWED);
    if held_back_since.is_some_and(|since| observation.at.since(since) >= allowed) {
        return Ok(by_rules);
    }
    if let Some(last) = last.filter(|last| last.evidence == evidence) {
        // The advised action has been taken once, and is not repeated on each tick.
        return Ok(match last.advice.filter(|advice| is_milder(advice.action, by_rules.action)) {
            Some(advice) => apply(&BootAdvice { action: BootAction::Nothing, ..advice }, by_rules),
            None => by_rules,
        });
    }
    // The question is stored first, so that it is not asked again if this Boot dies while it waits.
    let mut asked = LastAsked { evidence, silence, held_back_since, advice: None };
    context.store.put(BOOT, &asked)?;
    match ask(context, runtime, &evidence_for_model(context, observation, &by_rules), limit) {
        Ok(advice) => {
            context.store.record(
                "boot.advised",
                Some(DEACON),
                &format!("{}: {}", advice.action, advice.reason),
            )?;
            asked.held_back_since =
                held_back_since.or(is_milder(advice.action, by_rules.action).then_some(observation.at));
            let decision = apply(&advice, by_rules);
            asked.advice = Some(advice);
            context.store.put(BOOT, &asked).map(|()| decision)
        }
        Err(error) => {
            context.store.record("boot.advice_failed", Some(DEACON), &format!("{error:#}"))?;
            Ok(BootDecision {
                reason: format!(
                    "{}; Boot followed its rules without advice, because {error:#}",
                    by_rules.reason
                ),
                ..by_rules
            })
        }
    }
}

fn is_milder(advised: BootAction, by_rules: BootAction) -> bool {
    matches!(
        (advised, by_rules),
        (BootAction::Nothing | BootAction::Nudge, _) | (BootAction::Wake, BootAction::Restart)
    )
}

/// Replaces the rules' action if the advice is milder. The reason quotes the advice either way.
fn apply(advice: &BootAdvice, by_rules: BootDecision) -> BootDecision {
    if !is_milder(advice.action, by_rules.action) {
        let reason = format!("{}; the model advised {}: {}", by_rules.reason, advice.action, advice.reason);
        return BootDecision { reason, ..by_rules };
    }
    let reason = format!(
        "{}, but the model advised against a {}: {}",
        by_rules.reason, by_rules.action, advice.reason
    );
    // A wake that is not sent must not count towards a restart.
    let wake_history = if by_rules.action == BootAction::Wake {
        by_rules.wake_history.without_last_wake()
    } else {
        by_rules.wake_history
    };
    BootDecision { action: advice.action, reason, wake_history }
}

/// Builds the evidence that the model is shown.
fn evidence_for_model(context: &Context, observation: &Observation, by_rules: &BootDecision) -> Value {
    let deacon = &observation.deacon;
    let screen = deacon.living_run().and_then(|run| output::printed(context, run).ok()).unwrap_or_default();
    // A CLI may fill most of its screen with empty lines.
    let screen = Vec::from_iter(screen.lines().filter(|line| !line.trim().is_empty())).join("\n");
    let screen = Vec::from_iter(
        text::last_lines(&screen, SCREEN_LINES).into_iter().map(|line| text::shorten(line, 200)),
    );
    let vitals =
        if let DeaconCondition::Alive(vitals) = &observation.condition { Some(vitals) } else { None };
    json!({
        "proposed": by_rules.action,
        "reason": by_rules.reason,
        "state": deacon.state(),
        "heartbeat_age_seconds": vitals.map(|vitals| vitals.age.as_secs()),
        "last_action": observation.heartbeat.as_ref().map(|heartbeat| &heartbeat.content.last_action),
        "unread_mail": vitals.map(|vitals| vitals.unread_mail),
        "wakes_so_far": observation.wake_history.wakes,
        "progress": progress_for_model(observation, vitals),
        "screen": screen,
    })
}

/// Builds the part of the evidence that says whether anything has progressed, which a screen with a spinner hides.
fn progress_for_model(observation: &Observation, vitals: Option<&DeaconVitals>) -> Value {
    let Observation { deacon, wake_history, at: now, .. } = observation;
    let marks = vitals.and_then(|vitals| vitals.pane.as_ref()).zip(wake_history.pane.as_ref());
    let has_moved = marks.map(|(marks, earlier)| marks.has_moved_since(earlier));
    let last_seen = if has_moved == Some(true) { Some(*now) } else { wake_history.last_progress };
    let mut progress = json!({
        "since_last_check": has_moved,
        "last_seen_seconds_ago": last_seen.map(|seen| now.since(seen).as_secs()),
    });
    if let Some(cli) = deacon.as_cli_snapshot().filter(|cli| cli.activity.has_reports()) {
        let turns = &cli.activity.turns;
        let seconds_ago =
            |time: Option<DateTime<Utc>>| json!(time.map(|time| now.wall_since(time).as_secs()));
        progress["model_last_acted_seconds_ago"] = seconds_ago(turns.acted_at);
        progress["tool_running_for_seconds"] = seconds_ago(turns.oldest_open_call());
        progress["request_retries"] = turns.retries().into();
        progress["last_turn"] = json!(turns.last_end().map(|end| end.outcome));
    }
    progress
}

fn ask(context: &Context, runtime: Option<&str>, evidence: &Value, limit: Duration) -> Result<BootAdvice> {
    let town = &context.town;
    let settings = &context.config.settings.boot;
    let dir = town.boot_folder();
    // The configured wrapper and arguments belong to the configured model.
    let is_configured = runtime.is_none() || runtime == settings.runtime.cli();
    let args = if is_configured { &settings.args[..] } else { &[] };
    let model = Model {
        runtime: runtime.or(settings.runtime.cli()),
        command: settings.command.as_ref().filter(|_| is_configured).map(|command| command.0.as_slice()),
        command_name: "boot.command",
        target: LaunchTarget { town, address: BOOT, dir: &dir, args, env: &settings.env.0 },
    };
    let prompt = town.prompt("boot");
    let for_cli = format!("{prompt}\nThe evidence:\n{}\n", without_file_mentions(&format!("{evidence:#}")));
    let mut with_prompt = evidence.clone();
    with_prompt["prompt"] = prompt.into();
    let question = Question { for_cli, for_command: format!("{with_prompt}\n") };
    model.ask(&question, limit, BootAdvice::is_allowed).map(BootAdvice::shortened)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(answer: &str) -> Result<BootAdvice> {
        crate::runtime::ask::decode(answer, BootAdvice::is_allowed).map(BootAdvice::shortened)
    }

    #[test]
    fn an_answer_must_be_one_object_with_a_known_action() {
        let fenced = parse("Sure:\n```json\n{\"action\": \"nothing\", \"reason\": \"a\\nb\"}\n```").unwrap();
        assert_eq!(fenced, BootAdvice { action: BootAction::Nothing, reason: "a b".into() });
        let two = r#"{"action": "wake"} {"action": "nothing"}"#;
        for answer in ["", "restart", "} {", r#"{"action": "kill"}"#, r#"{"action": "start"}"#, "{}", two] {
            assert!(parse(answer).is_err(), "{answer}");
        }
    }
}
