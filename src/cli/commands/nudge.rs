//! `gt nudge` and `gt remind`, which type a message to an agent now or after a delay.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use crate::agent::delivery;
use crate::agent::delivery::mailing::{self, NudgePassage, Sent};
use crate::agent::delivery::readiness::Urgency;
use crate::agent::model::caller::Caller;
use crate::agent::model::lookup;
use crate::agent::model::nudge::{self, Delivery, Nudge};
use crate::agent::model::record::Record;
use crate::cli::input::{self, Body, Json};
use crate::cli::output::{self, say};
use crate::cli::remote;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::fleet::remote_command::{RemoteCommand, RemoteWorker};
use crate::mail;
use crate::mail::reminders::{self, Reminder};
use crate::os::clock;
use crate::store::mail::{NORMAL, URGENT};
use crate::text;

/// How long after the calling agent's start `--if-fresh` still sends the nudge.
const FRESH_FOR: Duration = Duration::from_secs(60);

/// The arguments of `gt nudge`.
#[derive(Args)]
pub struct NudgeArgs {
    /// The agent's name (NAME, RIG/NAME or deacon), or its tmux session's name
    agent: String,
    /// The text to type; put `--` before it if it looks like a flag
    #[arg(allow_hyphen_values = true)]
    text: Option<String>,
    #[command(flatten)]
    body: Body,
    /// When to type: `wait-idle` waits for an agent CLI to finish its turn, `immediate` does not wait, and `queue`
    /// queues the nudge without trying to type it now
    #[arg(long, default_value = "wait-idle", value_parser = ["wait-idle", "queue", "immediate"])]
    mode: String,
    /// An urgent nudge goes first in the queue, and does not wait for the end of a turn
    #[arg(long, default_value = "normal", value_parser = ["normal", "urgent"])]
    priority: String,
    /// Do nothing if the calling agent has been running for over a minute
    #[arg(long)]
    if_fresh: bool,
    /// Ignored; accepted for compatibility with Gas Town, where it overrides do-not-disturb
    #[arg(short, long, hide = true)]
    force: bool,
    #[command(flatten)]
    format: Json,
}

/// The arguments of `gt remind`.
#[derive(Args)]
pub struct RemindArgs {
    /// The agent to remind, or `overseer` for yourself
    address: String,
    /// How long to wait, such as 10m; time during which the machine sleeps does not count
    #[arg(long = "in", value_name = "DURATION", value_parser = input::duration)]
    after: Duration,
    #[command(flatten)]
    body: Body,
}

pub fn nudge(args: NudgeArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let remote_worker = RemoteWorker::find(&context, &args.agent)?;
    let address = match &remote_worker {
        Some(worker) => worker.address.clone(),
        None => lookup::agent(&context, &args.agent)?,
    };
    let text = required_text(args.body, args.text)?;
    if args.if_fresh && is_caller_past_fresh_period(&context, &caller)? {
        say!("Not sent: {} has been running for over a minute.", caller.address);
        return Ok(());
    }
    if let Some(worker) = remote_worker {
        let command = RemoteCommand::Nudge { text, mode: args.mode, priority: args.priority };
        return remote::run(&context, &worker, command, &caller.address, args.format.json);
    }
    let nudge = Nudge {
        from: &caller.address,
        text: &text,
        priority: if args.priority == "urgent" { URGENT } else { NORMAL },
    };
    if let NudgePassage::Held(sent) = mailing::pass_nudge(&context, &address, &nudge)? {
        return print_held(&address, &sent, args.format.json);
    }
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
                "Nudge queued for {address} ({}), as {because}. It will be delivered as soon as possible.",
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

fn print_held(address: &str, sent: &Sent, as_json: bool) -> Result<()> {
    let (id, warning) = (mail::id_text(sent.id), sent.passage.warning().unwrap_or_default());
    if as_json {
        let reason = "it is part of a mail loop";
        return output::json(
            &json!({ "agent": address, "result": "queued", "mail": id, "reason": reason, "held": warning }),
        );
    }
    say!("Nudge stored as mail for {address} ({id}).\n{warning}");
    Ok(())
}

fn is_caller_past_fresh_period(context: &Context, caller: &Caller) -> Result<bool> {
    let record: Record = context.store.get_or_default(&caller.address)?;
    Ok(record.run().is_some_and(|run| clock::now().since(run.started) > FRESH_FOR))
}

fn required_text(body: Body, positional: Option<String>) -> Result<String> {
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
        text: required_text(args.body, None)?,
        set_at: clock::now(),
        after: args.after,
    };
    reminders::set(&context, &reminder)?;
    let caveat = if context.town.daemon_runs() {
        ""
    } else {
        " It needs the daemon, which is not running; `gt up` starts it."
    };
    say!("{} will be reminded in {}.{caveat}", reminder.to, text::duration_text(args.after));
    Ok(())
}
