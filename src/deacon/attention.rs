//! `gt deacon patrol --until-attention`, for a Deacon that is an agent CLI. The command runs patrol cycles without the
//! model, and returns only when something needs the model's judgment.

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

/// The lock that the command holds while it runs, which tells the daemon that no stand-in is needed.
const LOCK: &str = "patrol-until-attention";
/// How long the command runs by default if nothing happens. Each return costs a model request, so this is under an hour
/// but over half of one: an idle hour costs at most two requests.
const LONGEST_WAIT: Duration = Duration::from_secs(55 * 60);
/// The most messages that one return shows.
const MAIL_SHOWN: usize = 10;
/// The length to which the body of each message, and the reason of each alert, is shortened.
const BODY_SHOWN: usize = 2000;

/// What is stored between calls of the command, so that the model is shown each finding once.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Attention {
    /// The process of the newest call. An older call, which a CLI has moved to the background, sees this and exits.
    waiter: Option<ProcessId>,
    /// How many times the command has returned since the last handoff.
    returns: u32,
    /// The id of the newest escalation that has been considered.
    last_escalation: Option<i64>,
    /// The id of the newest message that was shown. Mail that stays unread must not make the command return again.
    last_mail: i64,
    /// The steps that failed in the last cycle. Only a step that begins to fail makes the command return.
    failed_steps: Vec<String>,
}

impl Document for Attention {
    const KIND: &'static str = "attention";
    const IS_REBUILT: bool = true;
}

/// What the command reports when it returns.
#[derive(Default, Serialize)]
pub struct Findings {
    /// A description of each thing that needs the model's attention.
    pub attention: Vec<String>,
    /// How many cycles this call ran.
    pub cycles: u64,
    /// Whether the Deacon should hand off with its notes next, and not run this command again.
    pub handoff_due: bool,
    /// The ids of the messages to mark as read once they have been shown.
    #[serde(skip)]
    pub mail: Vec<i64>,
}

/// Whether a `patrol --until-attention` command is running now.
pub fn is_patrolling(town: &Town) -> Result<bool> {
    Ok(town.try_lock(LOCK, Duration::ZERO)?.is_none())
}

/// Runs patrol cycles until something needs attention or `limit` has passed, and then calls `show` once.
pub fn wait(
    mut context: Context,
    limit: Option<Duration>,
    show: impl FnOnce(&Findings) -> Result<()>,
) -> Result<()> {
    let started = Instant::now();
    let own = Some(ProcessId::own()?);
    let limit = limit.unwrap_or_else(|| longest_wait(&context));
    hand_off_if_overdue(&context)?;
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
            gather_findings(&context, &report, &mut attention, &mut findings)?;
        }
        let left = limit.saturating_sub(started.elapsed());
        let is_over = !findings.attention.is_empty() || left.is_zero();
        findings.handoff_due = is_handoff_due(&context, attention.returns + 1);
        // Findings are shown before they are stored as seen, so that a crash repeats a finding and never loses it.
        let save = || save_progress(&context, attention, &findings, is_over);
        if is_over {
            // An error is ignored here: the next patrol retries a rig's task that has failed, and reports it.
            let _ = patrol.finish();
            return show(&findings).and_then(|()| save());
        }
        save()?;
        let length = report.time_until_next_cycle(&context).min(left);
        context = rest.take(&mut patrol, context, length)?;
    }
}

fn longest_wait(context: &Context) -> Duration {
    let cli = Definition::of_run(context, DEACON).ok().flatten().and_then(|deacon| deacon.cli);
    let runtime = cli.and_then(|cli| Runtime::load_or_embedded(&context.town, &cli.runtime).ok());
    runtime.and_then(|runtime| runtime.longest_wait).map_or(LONGEST_WAIT, |period| period.0)
}

/// Whether the caller is a Deacon whose conversation is due to be replaced after this many returns.
fn is_handoff_due(context: &Context, returns: u32) -> bool {
    let caller = Caller::find(&context.town);
    caller.address == DEACON
        && caller.run.is_some()
        && returns >= context.config.settings.deacon.handoff_after.get()
}

/// Hands the Deacon off without notes, if the last return asked it for some and it has run the patrol instead.
fn hand_off_if_overdue(context: &Context) -> Result<()> {
    let returns = context.store.get_or_default::<Attention>(DEACON)?.returns;
    if !is_handoff_due(context, returns) {
        return Ok(());
    }
    let reason = format!("its patrol has returned {}", text::count(returns as usize, "time"));
    let handoff = Handoff { address: DEACON, subject: &reason, body: "", replace_because: Some(&reason) };
    mailing::hand_off(context, &Caller::find(&context.town), &handoff, || start_afresh(context).map(Some))
        .map(drop)
}

/// Starts the count of returns and the digest anew for the Deacon's successor, and returns the old digest.
pub fn start_afresh(context: &Context) -> Result<String> {
    context.store.update(DEACON, |attention: &mut Attention| {
        attention.returns = 0;
        digest::take(context)
    })
}

/// Whether the Deacon's run is about to end, in which case findings are left for its successor.
fn is_being_replaced(context: &Context) -> Result<bool> {
    Ok(context.store.get_or_default::<Record>(DEACON)?.is_about_to_end())
}

/// Adds new mail, new escalations and newly failing steps to `findings`, and marks them as seen in `attention`.
fn gather_findings(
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
        let subject = text::one_line(&letter.subject);
        findings.attention.push(format!(
            "Mail {id} from {}: {subject}{}",
            letter.from,
            indented(&letter.body)
        ));
        findings.mail.push(message.id);
    }
    for escalation in context.store.escalations(false)? {
        let concern = &escalation.content;
        let is_ours = concern.source == DEACON || concern.related.as_deref() == Some(DEACON);
        let is_for_a_person = concern.condition.as_deref().is_some_and(watch::only_a_person_can_fix);
        if Some(escalation.id) > attention.last_escalation && !is_ours && !is_for_a_person {
            let title = text::one_line(&concern.title);
            let reason =
                indented(&format!("{}\n{}", concern.reason, concern.link.as_deref().unwrap_or_default()));
            findings
                .attention
                .push(format!("The overseer has been told ({ID_PREFIX}{}): {title}{reason}", escalation.id));
        }
        attention.last_escalation = attention.last_escalation.max(Some(escalation.id));
    }
    let new_failures =
        report.failed_steps.iter().filter(|failure| !attention.failed_steps.contains(&failure.step));
    findings.attention.extend(new_failures.map(|failure| format!("The patrol's {failure}")));
    attention.failed_steps = Vec::from_iter(report.failed_steps.iter().map(|failure| failure.step.clone()));
    Ok(())
}

/// Shortens text that others wrote, and indents it so that no line can pass for a finding of its own.
fn indented(written: &str) -> String {
    String::from_iter(text::shorten(written.trim(), BODY_SHOWN).lines().map(|line| format!("\n    {line}")))
}

/// Stores what has been seen, and marks the mail that was shown as read.
fn save_progress(
    context: &Context,
    updated: Attention,
    findings: &Findings,
    has_returned: bool,
) -> Result<()> {
    // Mail stays unread if a CLI has left this command in the background, since its output may never be read.
    let activity: Activity = context.store.get_or_default(DEACON)?;
    let is_output_read = Caller::find(&context.town).run != activity.run
        || activity.run.is_none()
        || activity.turns.has_hooked_call();
    context.store.update(DEACON, |attention: &mut Attention| {
        attention.last_escalation = updated.last_escalation;
        attention.failed_steps = updated.failed_steps;
        attention.last_mail = updated.last_mail;
        attention.returns += u32::from(has_returned);
        findings.mail.iter().filter(|_| is_output_read).try_for_each(|id| context.store.mark_read(*id))
    })
}
