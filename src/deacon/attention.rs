//! `patrol --until-attention`: cycles run in code, and a model hears only of what needs judgment.

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::digest;
use super::patrol::{CycleReport, Patrol, PatrolMode};
use super::rest::Rest;
use crate::address::DEACON;
use crate::agent::delivery::mailing::{self, Handoff};
use crate::agent::model::activity::Activity;
use crate::agent::model::caller::Caller;
use crate::agent::model::definition::Definition;
use crate::agent::model::record::Record;
use crate::agent::watch;
use crate::context::Context;
use crate::mail::id_text;
use crate::os::process::ProcessId;
use crate::runtime::Runtime;
use crate::store::Document;
use crate::store::escalations::ID_PREFIX;
use crate::store::mail::{Folder, HANDOFF};
use crate::text;
use crate::town::Town;
use crate::town::pause::PauseScope;

/// Held for as long as the command runs, which tells the daemon that no stand-in is needed.
const LOCK: &str = "patrol-until-attention";
/// Each return costs a model request, so under an hour and over half of one.
const LONGEST_WAIT: Duration = Duration::from_secs(55 * 60);
const MAIL_SHOWN: usize = 10;
const BODY_SHOWN: usize = 2000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Attention {
    /// The newest call. An older one that a CLI has moved to the background gives way to it.
    waiter: Option<ProcessId>,
    /// Since the last handoff.
    returns: u32,
    last_escalation: Option<i64>,
    /// Mail that was shown and stayed unread must not bring it back again and again.
    last_mail: i64,
    failed_steps: Vec<String>,
}

impl Document for Attention {
    const KIND: &'static str = "attention";
    const IS_REBUILT: bool = true;
}

#[derive(Default, Serialize)]
pub struct Findings {
    pub attention: Vec<String>,
    pub cycles: u64,
    /// To be marked read once they have been shown.
    #[serde(skip)]
    pub mail: Vec<i64>,
}

pub fn is_being_paid(town: &Town) -> Result<bool> {
    Ok(town.try_lock(LOCK, Duration::ZERO)?.is_none())
}

/// Calls `show` once, with what it has found when it returns.
pub fn wait(
    mut context: Context,
    limit: Option<Duration>,
    show: impl FnOnce(&Findings) -> Result<()>,
) -> Result<()> {
    let started = Instant::now();
    let own = Some(ProcessId::own()?);
    let limit = limit.unwrap_or_else(|| longest_wait(&context));
    hand_off_if_due(&context)?;
    let newest = context.store.newest_escalation_id()?;
    context.store.update(DEACON, |attention: &mut Attention| {
        attention.waiter = own;
        attention.last_escalation = attention.last_escalation.or(Some(newest));
        Ok(())
    })?;
    context.town.deacon_pipe().wake();
    let _patrolling = context.town.lock(LOCK).context("an earlier patrol does not give way")?;

    let mut patrol = Patrol::new(PatrolMode::UntilAttention);
    let mut rest = Rest::without_input(context.town.deacon_pipe())?;
    let mut findings = Findings::default();
    loop {
        let mut attention: Attention = context.store.get_or_default(DEACON)?;
        if attention.waiter != own {
            findings.attention.push("A newer patrol has taken over from this one.".into());
            return show(&findings);
        }
        let report = patrol.cycle(&context)?;
        findings.cycles += 1;
        if !context.town.is_paused(PauseScope::Deacon) && !is_being_replaced(&context)? {
            gather(&context, &report, &mut attention, &mut findings)?;
        }
        let left = limit.saturating_sub(started.elapsed());
        let is_over = !findings.attention.is_empty() || left.is_zero();
        // Shown before it is noted as seen, so that a crash repeats a finding and does not lose it.
        let keep = || keep_findings(&context, attention, &findings, is_over);
        if is_over {
            // A task that has failed is tried again by the next patrol, which reports it.
            let _ = patrol.finish();
            return show(&findings).and_then(|()| keep());
        }
        keep()?;
        rest.take(report.rest_for(&context).min(left));
        context = context.refreshed()?;
    }
}

fn longest_wait(context: &Context) -> Duration {
    let cli = Definition::of_run(context, DEACON).ok().flatten().and_then(|deacon| deacon.cli);
    let runtime = cli.and_then(|cli| Runtime::load_or_embedded(&context.town, &cli.runtime).ok());
    runtime.and_then(|runtime| runtime.longest_wait).map_or(LONGEST_WAIT, |period| period.0)
}

/// At the start of a call, when the model has dealt with the last return.
fn hand_off_if_due(context: &Context) -> Result<()> {
    let caller = Caller::find(&context.town);
    let due = context.config.settings.deacon.handoff_after.get();
    if caller.address != DEACON
        || caller.run.is_none()
        || context.store.get_or_default::<Attention>(DEACON)?.returns < due
    {
        return Ok(());
    }
    let reason = format!("its patrol has returned {}", text::count(due as usize, "time"));
    let handoff = Handoff { address: DEACON, subject: &reason, body: "", replace_because: Some(&reason) };
    let appendix = || {
        context.store.update(DEACON, |attention: &mut Attention| {
            attention.returns = 0;
            digest::take(context).map(Some)
        })
    };
    mailing::hand_off(context, &caller, &handoff, appendix).map(drop)
}

/// Then it is the successor who should hear of things.
fn is_being_replaced(context: &Context) -> Result<bool> {
    Ok(context.store.get_or_default::<Record>(DEACON)?.is_about_to_end())
}

fn gather(
    context: &Context,
    report: &CycleReport,
    attention: &mut Attention,
    findings: &mut Findings,
) -> Result<()> {
    let mut unread = context.store.messages(DEACON, Folder::Unread, u32::MAX)?;
    unread.retain(|message| message.letter.kind != HANDOFF && message.id > attention.last_mail);
    unread.sort_by_key(|message| message.id);
    for message in unread.into_iter().take(MAIL_SHOWN) {
        attention.last_mail = message.id;
        let id = id_text(message.id);
        let letter = message.letter;
        let body = text::shorten(&letter.body, BODY_SHOWN).replace('\n', "\n    ");
        findings.attention.push(format!(
            "Mail {id} from {}: {}\n    {body}",
            letter.from,
            text::one_line(&letter.subject)
        ));
        findings.mail.push(message.id);
    }
    for escalation in context.store.escalations(false)? {
        let concern = &escalation.concern;
        let is_ours = concern.source == DEACON || concern.related.as_deref() == Some(DEACON);
        let is_for_a_person = concern.condition.as_deref().is_some_and(watch::only_a_person_can_fix);
        if Some(escalation.id) > attention.last_escalation && !is_ours && !is_for_a_person {
            let title = text::one_line(&concern.title);
            findings
                .attention
                .push(format!("The overseer has been told ({ID_PREFIX}{}): {title}", escalation.id));
        }
        attention.last_escalation = attention.last_escalation.max(Some(escalation.id));
    }
    let new_failures =
        report.failed_steps.iter().filter(|failure| !attention.failed_steps.contains(&failure.step));
    findings.attention.extend(new_failures.map(|failure| format!("The patrol's {failure}")));
    attention.failed_steps = Vec::from_iter(report.failed_steps.iter().map(|failure| failure.step.clone()));
    Ok(())
}

fn keep_findings(context: &Context, seen: Attention, findings: &Findings, has_returned: bool) -> Result<()> {
    // The output of a command that a CLI has left in the background may never be read.
    let activity: Activity = context.store.get_or_default(DEACON)?;
    let is_heard = Caller::find(&context.town).run != activity.run
        || activity.run.is_none()
        || !activity.open_calls.is_empty();
    context.store.update(DEACON, |attention: &mut Attention| {
        attention.last_escalation = seen.last_escalation;
        attention.failed_steps = seen.failed_steps;
        attention.last_mail = seen.last_mail;
        attention.returns += u32::from(has_returned);
        findings.mail.iter().filter(|_| is_heard).try_for_each(|id| context.store.mark_read(*id))
    })
}
