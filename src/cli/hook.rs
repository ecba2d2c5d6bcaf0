//! `gt prime`, and `gt hook`, which an agent's CLI runs as its turn goes by.

use std::io::{IsTerminal, Read};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use regex_lite::Regex;
use serde_json::json;

use super::input::Json;
use super::output::{self, say};
use super::town_arg::TownArg;
use crate::hooks::prime::{self, Briefing};
use crate::hooks::{HookCall, Payload};
use crate::runtime::role::Role;
use crate::store::mail::Folder;

/// A hook that hangs would hold up the agent's turn.
const DEADLINE: Duration = Duration::from_secs(28);
const PAYLOAD_LIMIT: u64 = 8 << 20;

#[derive(Args)]
pub struct PrimeArgs {
    /// As a session-start hook: read its JSON from standard input, and always exit 0
    #[arg(long, conflicts_with_all = ["dry_run", "state", "json"])]
    hook: bool,
    /// With --hook: print nothing now, and leave it to `gt hook prompt`
    #[arg(long, requires = "hook")]
    defer: bool,
    /// With --hook: leave a handoff to `gt hook prompt` if it would make the output longer than this
    #[arg(long, requires = "hook", value_name = "CHARACTERS")]
    room: Option<usize>,
    /// Print the role's prompt only, and use up no handoff
    #[arg(long)]
    dry_run: bool,
    /// Only say whether a handoff is waiting
    #[arg(long)]
    state: bool,
    /// Gas Town's flag; there is nothing more to explain
    #[arg(long, hide = true)]
    explain: bool,
    #[command(flatten)]
    format: Json,
}

/// Running agents have these in their settings, so they can never change.
#[derive(Subcommand)]
pub enum HookCommand {
    /// A message has been submitted: print the role if it is owed, and list unread mail
    Prompt {
        /// Print it as `hookSpecificOutput.additionalContext`
        #[arg(long)]
        as_json: bool,
    },
    /// A tool is about to run
    ToolStart,
    /// The CLI is about to ask for an approval
    Approval {
        /// Answer with an approval if the command is one of the role's own `gt` commands
        #[arg(long)]
        allow_gt: bool,
    },
    /// A tool has run
    ToolEnd {
        /// What differs between two results that are the same
        #[arg(long, value_name = "REGEX")]
        ignore: Option<String>,
    },
    /// The turn is over
    TurnEnd,
    /// The turn has ended in an error
    TurnFailed,
}

pub fn prime(args: PrimeArgs, town_arg: &TownArg) -> Result<()> {
    if args.hook {
        let out = &mut std::io::stdout().lock();
        return as_hook(town_arg, |hooked| match hooked {
            Some(hooked) => hooked.session_start(args.defer, args.room, out),
            None => by_hand(town_arg, true),
        });
    }
    if !args.dry_run && !args.state && !args.format.json {
        return by_hand(town_arg, false);
    }
    let (context, caller) = town_arg.context_and_caller()?;
    let handoffs = context.store.messages(&caller.address, Folder::UnreadHandoffs, u32::MAX)?;
    let state =
        if handoffs.iter().any(|handoff| caller.may_mark_read(handoff)) { "post-handoff" } else { "normal" };
    let prompt = prime::role_prompt(&context, &caller.address)?;
    match (args.format.json, args.state) {
        (true, _) => output::json(
            &json!({ "state": state, "role": Role::of(&caller.address).name(), "prompt": prompt }),
        )?,
        (false, true) => say!("{state}"),
        (false, false) => say!("{}", prompt.trim_end()),
    }
    Ok(())
}

/// For a caller that is no CLI of ours, such as a plain command.
fn by_hand(town_arg: &TownArg, is_hook: bool) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let has_ended = is_hook && caller.run.is_some();
    if is_hook && (caller.is_person() || has_ended) {
        return Ok(());
    }
    ensure!(
        !caller.is_person(),
        "`gt prime` is run inside an agent; `GT_ROLE=NAME gt prime --dry-run` shows one's prompt"
    );
    let briefing =
        Briefing { role: Some(prime::role_prompt(&context, &caller.address)?), lists_mail: true, room: None };
    prime::brief(&context, &caller, None, briefing, &mut std::io::stdout().lock()).map(drop)
}

pub fn hook(command: HookCommand, town_arg: &TownArg) -> Result<()> {
    as_hook(town_arg, |hooked| {
        let Some(hooked) = hooked else { return Ok(()) };
        match command {
            HookCommand::Prompt { as_json: false } => hooked.prompt(&mut std::io::stdout().lock()),
            HookCommand::Prompt { as_json: true } => {
                let mut text = Vec::new();
                hooked.prompt(&mut text)?;
                if !text.is_empty() {
                    output::raw_line(
                        json!({ "hookSpecificOutput": { "additionalContext": String::from_utf8(text)? } }),
                    );
                }
                Ok(())
            }
            HookCommand::ToolStart => hooked.tool_start(),
            HookCommand::Approval { allow_gt: true } if hooked.is_about_own_command() => {
                let allow =
                    json!({ "hookEventName": "PermissionRequest", "decision": { "behavior": "allow" } });
                output::raw_line(json!({ "hookSpecificOutput": allow }));
                Ok(())
            }
            HookCommand::Approval { .. } => hooked.approval(),
            HookCommand::ToolEnd { ignore } => {
                hooked.tool_end(ignore.as_deref().map(Regex::new).transpose()?.as_ref())
            }
            HookCommand::TurnEnd => hooked.turn_end(false),
            HookCommand::TurnFailed => hooked.turn_end(true),
        }
    })
}

/// A CLI may take a hook's failure for a refusal of the prompt or the tool, so a hook never fails.
fn as_hook(town_arg: &TownArg, work: impl FnOnce(Option<HookCall>) -> Result<()>) -> Result<()> {
    std::thread::spawn(|| {
        std::thread::sleep(DEADLINE);
        std::process::exit(0);
    });
    let payload = read_payload();
    let done = town_arg
        .context_and_caller()
        .and_then(|(context, caller)| work(HookCall::new(&context, &caller, payload)?));
    if let Err(error) = done {
        output::complain("error", &format!("{error:#}"));
    }
    Ok(())
}

/// What is missing or garbled only means that less is known.
fn read_payload() -> Payload {
    let stdin = std::io::stdin();
    let mut bytes = Vec::new();
    if !stdin.is_terminal() {
        let _ = stdin.take(PAYLOAD_LIMIT).read_to_end(&mut bytes);
    }
    serde_json::from_slice(&bytes).unwrap_or_else(|_| Payload::unread())
}
