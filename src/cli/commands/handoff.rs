//! `gt handoff`, which saves notes for an agent's next run and has the daemon replace the current one.

use anyhow::{Result, ensure};
use clap::Args;

use crate::address::DEACON;
use crate::agent::delivery::mailing::{self, Handoff};
use crate::agent::model::lookup;
use crate::cli::input::Body;
use crate::cli::output::say;
use crate::cli::town_arg::TownArg;
use crate::deacon::{attention, digest};
use crate::mail;
use crate::town::pause::PauseScope;

/// The arguments of `gt handoff`.
#[derive(Args)]
pub struct HandoffArgs {
    /// The agent that hands off [default: the calling agent]
    agent: Option<String>,
    /// A one-line summary of the notes
    #[arg(short, long, default_value = "notes for the next run", allow_hyphen_values = true)]
    subject: String,
    #[command(flatten)]
    body: Body,
    /// Save the notes without restarting the agent
    #[arg(long, conflicts_with = "cycle")]
    auto: bool,
    /// Restart the agent after saving the notes; this is the default
    #[arg(long)]
    cycle: bool,
    /// The reason to record in the event log
    #[arg(long, default_value = "it handed off", allow_hyphen_values = true)]
    reason: String,
    /// Show what would happen, without doing it
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Ignored; accepted for compatibility with Gas Town, whose questions and checks gt does not have
    #[arg(short, long, short_alias = 'c', aliases = ["no-git-check", "collect"], hide = true)]
    #[arg(action = clap::ArgAction::Count)]
    yes: u8,
    /// Ignored; accepted for compatibility with Gas Town
    #[arg(short, long, hide = true, num_args = 0..=1, require_equals = true)]
    watch: Option<bool>,
}

pub fn run(args: HandoffArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    ensure!(
        args.agent.is_some() || !caller.is_person(),
        "`gt handoff` is run inside an agent; from outside, name one: `gt handoff AGENT`"
    );
    let address = lookup::agent(&context, args.agent.as_ref().unwrap_or(&caller.address))?;
    if address != caller.address {
        caller.check_may_end(&context.town, &address)?;
    }
    let body = args.body.read(None)?;
    if args.dry_run {
        say!("Would save the handoff of {address}{}.", if args.auto { "" } else { " and replace its run" });
        return Ok(());
    }
    let replace_because = (!args.auto).then_some(args.reason.as_str());
    let handoff = Handoff { address: &address, subject: &args.subject, body: &body, replace_because };
    let take_digest = if args.auto { digest::take } else { attention::start_afresh };
    let appendix = || (address == DEACON).then(|| take_digest(&context)).transpose();
    let stored = mailing::hand_off(&context, &caller, &handoff, appendix)?;
    let next = match stored.replaces_run {
        false => "Its next run will get it",
        true if context.town.is_paused(PauseScope::Town) => "The run is replaced when the town resumes",
        true if context.town.daemon_runs() => "The daemon now replaces this run",
        true => "The run is replaced once a daemon is running; `gt up` starts one",
    };
    say!("Saved the handoff of {address} ({}). {next}.", mail::id_text(stored.mail_id));
    Ok(())
}
