//! `gt nudge` and `gt remind`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use super::input::{self, Body, Json};
use super::output::{self, say};
use super::town_arg::TownArg;
use crate::agent::delivery;
use crate::agent::delivery::readiness::Urgency;
use crate::agent::model::caller::Caller;
use crate::agent::model::lookup;
use crate::agent::model::nudge::{self, Delivery, Nudge};
use crate::agent::model::record::Record;
use crate::context::Context;
use crate::mail;
use crate::mail::reminders::{self, Reminder};
use crate::os::clock;
use crate::store::mail::{NORMAL, URGENT};
use crate::text;

const FRESH_FOR: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct NudgeArgs {
    /// An address, or a session name
    agent: String,
    /// The text; put `--` before one that could pass for a flag
    #[arg(allow_hyphen_values = true)]
    text: Option<String>,
    #[command(flatten)]
    body: Body,
    /// `immediate` does not wait for an agent CLI to finish its turn; `queue` does not try to type now
    #[arg(long, default_value = "wait-idle", value_parser = ["wait-idle", "queue", "immediate"])]
    mode: String,
    /// An urgent one goes first, and does not wait for the end of a turn
    #[arg(long, default_value = "normal", value_parser = ["normal", "urgent"])]
    priority: String,
    /// Do nothing if the calling agent has been running for over a minute
    #[arg(long)]
    if_fresh: bool,
    /// Gas Town's flag; there is no do-not-disturb to override
    #[arg(short, long, hide = true)]
    force: bool,
    #[command(flatten)]
    format: Json,
}

#[derive(Args)]
pub struct RemindArgs {
    /// Whom to remind
    address: String,
    /// How long from now, like 10m
    #[arg(long = "in", value_name = "DURATION", value_parser = input::duration)]
    after: Duration,
    #[command(flatten)]
    body: Body,
}

pub fn nudge(args: NudgeArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let address = lookup::agent(&context, &args.agent)?;
    let text = text_of(args.body, args.text)?;
    if args.if_fresh && is_past_fresh(&context, &caller)? {
        say!("Not sent: {} has been running for over a minute.", caller.address);
        return Ok(());
    }
    let nudge = Nudge {
        from: &caller.address,
        text: &text,
        priority: if args.priority == "urgent" { URGENT } else { NORMAL },
    };
    let delivery = match caller.check_not_paused(&context.town) {
        Err(_) => nudge::enqueue(&context, &address, &nudge, "the town is paused".into())?,
        Ok(()) if args.mode == "queue" => {
            nudge::enqueue(&context, &address, &nudge, "--mode is queue".into())?
        }
        Ok(()) if args.mode == "immediate" => delivery::nudge(&context, &address, &nudge, Urgency::AtOnce)?,
        Ok(()) => delivery::nudge(&context, &address, &nudge, Urgency::AfterFailure)?,
    };
    match (delivery, args.format.json) {
        (Delivery::Typed, false) => say!("Nudge delivered to {address}."),
        (Delivery::Typed, true) => output::json(&json!({ "agent": address, "result": "delivered" }))?,
        (Delivery::Mailed { id, because }, false) => {
            say!("Nudge queued for {address}: fell back to mail ({}), as {because}.", mail::id_text(id));
        }
        (Delivery::Queued { id, because }, false) => {
            say!(
                "Nudge queued for {address} ({}), as {because}. It follows when that is safe.",
                mail::id_text(id)
            );
        }
        (Delivery::Mailed { id, because } | Delivery::Queued { id, because }, true) => {
            output::json(
                &json!({ "agent": address, "result": "queued", "mail": mail::id_text(id), "reason": because }),
            )?;
        }
    }
    Ok(())
}

fn is_past_fresh(context: &Context, caller: &Caller) -> Result<bool> {
    let record: Record = context.store.get_or_default(&caller.address)?;
    Ok(record.run().is_some_and(|run| clock::now().since(run.started) > FRESH_FOR))
}

fn text_of(body: Body, positional: Option<String>) -> Result<String> {
    let text = body.read(positional)?;
    ensure!(!text.trim().is_empty(), "there is no text; give it with -m or --stdin");
    mail::check_body_size(text.len())?;
    Ok(text)
}

pub fn remind(args: RemindArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let to = lookup::mailbox(&context, &args.address)?;
    let reminder = Reminder {
        from: caller.address,
        to,
        text: text_of(args.body, None)?,
        set_at: clock::now(),
        after: args.after,
    };
    reminders::set(&context, &reminder)?;
    let caveat = if context.town.daemon_runs() {
        ""
    } else {
        " It needs the daemon, which is not running; `gt up` starts it."
    };
    say!("{} will be reminded in {}.{caveat}", reminder.to, text::span(args.after));
    Ok(())
}
