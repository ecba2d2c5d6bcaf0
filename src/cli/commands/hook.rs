//! `gt prime`, which prints an agent's role prompt and mail, and `gt hook`, which an agent CLI calls during each
//! turn.

use std::io::{IsTerminal, Read};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use regex_lite::Regex;
use serde_json::{Value, json};

use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::hooks::prime::{self, Briefing};
use crate::hooks::{HookCall, OwnCommandPolicy};
use crate::runtime::role::Role;
use crate::runtime::template::Template;
use crate::store::mail::Folder;

/// How long a hook may run before it exits with success. A hook that hung would block the agent's turn.
const DEADLINE: Duration = Duration::from_secs(28);
/// The most bytes of a hook's JSON that are read from standard input.
const PAYLOAD_LIMIT: u64 = 8 << 20;
/// What `hook prompt --as-json` prints.
const CONTEXT_AS_JSON: &str = r#"{"hookSpecificOutput":{"additionalContext":{value:json}}}"#;

/// The arguments of `gt prime`.
#[derive(Args)]
pub struct PrimeArgs {
    /// Run as an agent CLI's session-start hook: read the hook's JSON from standard input, and always exit 0
    #[arg(long, conflicts_with_all = ["dry_run", "state", "json"])]
    hook: bool,
    /// With --hook: print nothing now, and let `gt hook prompt` print it at the next prompt
    #[arg(long, requires = "hook")]
    defer: bool,
    /// With --hook: if a handoff would make the output longer than this, let `gt hook prompt` print it instead
    #[arg(long, requires = "hook", value_name = "CHARACTERS")]
    room: Option<usize>,
    /// Print only the role prompt, and leave any handoff unread
    #[arg(long)]
    dry_run: bool,
    /// Print only `post-handoff` if a handoff is waiting, or `normal` if none is
    #[arg(long)]
    state: bool,
    /// Ignored; accepted for compatibility with Gas Town
    #[arg(long, hide = true)]
    explain: bool,
    #[command(flatten)]
    format: Json,
}

/// The subcommands of `gt hook`. Running agents have these command lines in their settings, so they must never
/// change.
#[derive(Subcommand)]
pub enum HookCommand {
    /// Handle a submitted prompt, and list the agent's unread mail
    ///
    /// This also prints the role prompt if the agent has not received it yet.
    Prompt {
        /// Print the text as JSON, in `hookSpecificOutput.additionalContext`
        #[arg(long)]
        as_json: bool,
    },
    /// Record that a tool is about to run
    ToolStart {
        /// Allow a script that has only `gt` commands that the agent's role may run, and rewrite it in a plain form
        #[arg(long)]
        allow_gt: bool,
        /// Refuse a script that mixes such a command with anything else, unless one of the agent's `args` matches this
        #[arg(long, value_name = "REGEX")]
        refuse_mixed_unless: Option<String>,
    },
    /// Record that the agent CLI is about to ask for an approval
    Approval {
        /// Grant the approval if the command is a `gt` command that the agent's role may run
        #[arg(long)]
        allow_gt: bool,
        /// Refuse a script that mixes such a command with anything else
        #[arg(long)]
        refuse_mixed: bool,
    },
    /// Record that a tool has run, and mention any new urgent mail
    ToolEnd {
        /// Ignore text that matches this when comparing the tool's result with earlier ones
        #[arg(long, value_name = "REGEX")]
        ignore: Option<String>,
    },
    /// Record that the turn has ended
    TurnEnd,
    /// Record that the turn has ended in an error
    TurnFailed,
}

pub fn prime(args: PrimeArgs, town_arg: &TownArg) -> Result<()> {
    if args.hook {
        let out = &mut std::io::stdout().lock();
        return run_as_hook(town_arg, |call| match call {
            Some(call) => call.print_context(None, out, |out| call.session_start(args.defer, args.room, out)),
            None => prime_without_hook_call(town_arg, true),
        });
    }
    if !args.dry_run && !args.state && !args.format.json {
        return prime_without_hook_call(town_arg, false);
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

/// Prints the role prompt and the mail for a caller that is not an agent CLI launched by gt, such as a plain command.
fn prime_without_hook_call(town_arg: &TownArg, is_hook: bool) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let has_ended = is_hook && caller.run.is_some();
    if is_hook && (caller.is_person() || has_ended) {
        return Ok(());
    }
    ensure!(
        !caller.is_person(),
        "`gt prime` is run inside an agent; `GT_ROLE=NAME gt prime --dry-run` shows an agent's prompt"
    );
    let briefing =
        Briefing { role: Some(prime::role_prompt(&context, &caller.address)?), lists_mail: true, room: None };
    prime::brief(&context, &caller, None, briefing, &mut std::io::stdout().lock()).map(drop)
}

pub fn hook(command: HookCommand, town_arg: &TownArg) -> Result<()> {
    run_as_hook(town_arg, |call| {
        let Some(mut call) = call else { return Ok(()) };
        let (reply, usual_event) = match command {
            HookCommand::Prompt { as_json } => {
                let template = Template::try_from(CONTEXT_AS_JSON.to_owned()).ok().filter(|_| as_json);
                return call
                    .print_context(template.as_ref(), &mut std::io::stdout().lock(), |out| call.prompt(out));
            }
            HookCommand::ToolStart { allow_gt, refuse_mixed_unless } => {
                let exception = refuse_mixed_unless.as_deref().map(Regex::new).transpose()?;
                let refuses_mixed = exception.is_some_and(|pattern| !call.has_argument(&pattern));
                (call.tool_start(OwnCommandPolicy { allows: allow_gt, refuses_mixed })?, "PreToolUse")
            }
            HookCommand::Approval { allow_gt, refuse_mixed } => (
                call.approval(OwnCommandPolicy { allows: allow_gt, refuses_mixed: refuse_mixed })?,
                "PermissionRequest",
            ),
            HookCommand::ToolEnd { ignore } => {
                call.tool_end(ignore.as_deref().map(Regex::new).transpose()?.as_ref())?;
                (call.urgent_mail()?, "PostToolUse")
            }
            HookCommand::TurnEnd => return call.turn_end(),
            HookCommand::TurnFailed => return call.turn_failed(),
        };
        reply.and_then(|reply| call.output_for(&reply, usual_event)).into_iter().for_each(output::raw_line);
        Ok(())
    })
}

/// Runs `work` as a hook: with the payload from standard input, and within the deadline.
///
/// A hook prints its errors but never fails, because an agent CLI may treat a failure as a refusal of the prompt or
/// the tool.
fn run_as_hook(town_arg: &TownArg, work: impl FnOnce(Option<HookCall>) -> Result<()>) -> Result<()> {
    std::thread::spawn(|| {
        std::thread::sleep(DEADLINE);
        std::process::exit(0);
    });
    let payload = read_payload();
    let result = town_arg
        .context_and_caller()
        .and_then(|(context, caller)| work(HookCall::new(&context, &caller, payload)?));
    if let Err(error) = result {
        output::print_to_stderr("error", &format!("{error:#}"));
    }
    Ok(())
}

/// Reads the hook's JSON from standard input. A missing or malformed payload is not an error: it only means that less
/// is known.
fn read_payload() -> Value {
    let stdin = std::io::stdin();
    let mut bytes = Vec::new();
    if !stdin.is_terminal() {
        let _ = stdin.take(PAYLOAD_LIMIT).read_to_end(&mut bytes);
    }
    serde_json::from_slice(&bytes).unwrap_or_default()
}
