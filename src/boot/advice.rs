//! A model's second opinion on a wake or a restart. It can hold the rules back, and never go beyond them.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::decide::{BootAction, BootDecision, DeaconCondition};
use super::observe::Observation;
use crate::address::{BOOT, DEACON};
use crate::context::Context;
use crate::os::Mode;
use crate::os::moment::Moment;
use crate::runtime::ask::{Model, Question, without_file_mentions};
use crate::runtime::launch::LaunchTarget;
use crate::store::Document;
use crate::text;

/// A model can hold the rules back for `very_stale`, and at least this long. Then they have their way.
const STANDS_AT_LEAST: Duration = Duration::from_secs(5 * 60);
const SCREEN_LINES: usize = 40;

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

    /// A model is asked only about a Deacon that runs, so `start` is no answer.
    fn is_allowed(&self) -> bool {
        self.action != BootAction::Start
    }
}

#[derive(Serialize, Deserialize)]
pub struct LastAsked {
    evidence: String,
    /// Names the run and its last beat.
    silence: String,
    /// The first milder verdict within that silence.
    held_back_since: Option<Moment>,
    /// `None` if there was no usable answer.
    verdict: Option<BootAdvice>,
}

impl Document for LastAsked {
    const KIND: &'static str = "boot_advice";
    const IS_REBUILT: bool = true;
}

/// `ruled` as the model would have it, if there is one and it is worth asking.
pub fn consult(
    context: &Context,
    observation: &Observation,
    ruled: BootDecision,
    limit: Duration,
) -> Result<BootDecision> {
    let settings = &context.config.settings;
    let has_model = settings.boot.command.is_some() || settings.boot.runtime.cli().is_some();
    let (DeaconCondition::Alive(vitals), BootAction::Wake | BootAction::Restart) =
        (&observation.seen, ruled.action)
    else {
        return Ok(ruled);
    };
    if !has_model || observation.column == Mode::Degraded {
        return Ok(ruled);
    }
    // Not the heartbeat's age, nor our own wakes: those change while nothing happens.
    let beat = observation.beat.as_ref().map(|beat| beat.written);
    let pane = vitals.pane.as_ref().map(|pane| pane.fingerprint());
    let letter = context.store.newest_letter_not_from(DEACON, BOOT)?;
    let evidence = text::fingerprint(
        &json!([observation.deacon.run_name(), beat, pane, letter, ruled.action]).to_string(),
    );
    let silence = json!([observation.deacon.run_name(), beat]).to_string();

    let last = context.store.get::<LastAsked>(BOOT)?.filter(|last| last.silence == silence);
    let held_back_since = last.as_ref().and_then(|last| last.held_back_since);
    let allowed = settings.deacon.thresholds().very_stale.max(STANDS_AT_LEAST);
    if held_back_since.is_some_and(|since| observation.at.since(since) >= allowed) {
        return Ok(ruled);
    }
    if let Some(last) = last.filter(|last| last.evidence == evidence) {
        // What it advised has been done once, and is not done again on each tick.
        return Ok(match last.verdict.filter(|verdict| is_milder(verdict.action, ruled.action)) {
            Some(verdict) => apply(&BootAdvice { action: BootAction::Nothing, ..verdict }, ruled),
            None => ruled,
        });
    }
    // Stored first, so that a Boot that dies while it waits does not ask again.
    let mut asked = LastAsked { evidence, silence, held_back_since, verdict: None };
    context.store.put(BOOT, &asked)?;
    match ask(context, &describe(context, observation, &ruled), limit) {
        Ok(verdict) => {
            context.store.record(
                "boot.advised",
                Some(DEACON),
                &format!("{}: {}", verdict.action, verdict.reason),
            )?;
            asked.held_back_since =
                held_back_since.or(is_milder(verdict.action, ruled.action).then_some(observation.at));
            let decision = apply(&verdict, ruled);
            asked.verdict = Some(verdict);
            context.store.put(BOOT, &asked).map(|()| decision)
        }
        Err(error) => {
            context.store.record("boot.advice_failed", Some(DEACON), &format!("{error:#}"))?;
            Ok(BootDecision { reason: format!("{}; the rules decided, as {error:#}", ruled.reason), ..ruled })
        }
    }
}

fn is_milder(advised: BootAction, ruled: BootAction) -> bool {
    matches!(
        (advised, ruled),
        (BootAction::Nothing | BootAction::Nudge, _) | (BootAction::Wake, BootAction::Restart)
    )
}

fn apply(verdict: &BootAdvice, ruled: BootDecision) -> BootDecision {
    if !is_milder(verdict.action, ruled.action) {
        let reason = format!("{}; the model advised {}: {}", ruled.reason, verdict.action, verdict.reason);
        return BootDecision { reason, ..ruled };
    }
    let reason =
        format!("{}, but the model advised against a {}: {}", ruled.reason, ruled.action, verdict.reason);
    // A wake that is not sent must not count towards a restart.
    let episode =
        if ruled.action == BootAction::Wake { ruled.episode.without_last_wake() } else { ruled.episode };
    BootDecision { action: verdict.action, reason, episode }
}

fn describe(context: &Context, observation: &Observation, ruled: &BootDecision) -> Value {
    let deacon = &observation.deacon;
    let screen = deacon
        .living_run()
        .and_then(|run| context.backend(run.location.mode).output(&run.location).ok())
        .unwrap_or_default();
    let screen = Vec::from_iter(
        text::last_lines(&screen, SCREEN_LINES).into_iter().map(|line| text::shorten(line, 200)),
    );
    let vitals = if let DeaconCondition::Alive(vitals) = &observation.seen { Some(vitals) } else { None };
    json!({
        "proposed": ruled.action,
        "reason": ruled.reason,
        "state": deacon.state(),
        "heartbeat_age_seconds": vitals.map(|vitals| vitals.age.as_secs()),
        "last_action": observation.beat.as_ref().map(|beat| &beat.content.last_action),
        "unread_mail": vitals.map(|vitals| vitals.unread_mail),
        "wakes_so_far": observation.episode.wakes,
        "screen": screen,
    })
}

fn ask(context: &Context, evidence: &Value, limit: Duration) -> Result<BootAdvice> {
    let town = &context.town;
    let settings = &context.config.settings.boot;
    let dir = town.boot_folder();
    let model = Model {
        runtime: settings.runtime.cli(),
        command: settings.command.as_ref().map(|command| command.0.as_slice()),
        command_name: "boot.command",
        target: LaunchTarget { town, address: BOOT, dir: &dir, args: &settings.args, env: &settings.env.0 },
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
    fn only_one_object_with_a_known_action_is_a_verdict() {
        let fenced = parse("Sure:\n```json\n{\"action\": \"nothing\", \"reason\": \"a\\nb\"}\n```").unwrap();
        assert_eq!(fenced, BootAdvice { action: BootAction::Nothing, reason: "a b".into() });
        let two = r#"{"action": "wake"} {"action": "nothing"}"#;
        for answer in ["", "restart", "} {", r#"{"action": "kill"}"#, r#"{"action": "start"}"#, "{}", two] {
            assert!(parse(answer).is_err(), "{answer}");
        }
    }
}
