//! How a run of an agent CLI opens: its command line, and the first thing that it is told.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context as _, Result};

use super::{program, resume};
use crate::address::DAEMON;
use crate::agent::model::assignment::END_THE_STEP;
use crate::agent::model::conversation::{Conversation, ConversationOrigin};
use crate::agent::model::definition::{CliDefinition, Definition};
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::nudge::{self, Nudge};
use crate::agent::model::record::{EndCause, Record};
use crate::os::{Mode, environment};
use crate::runtime::launch::LaunchTarget;
use crate::runtime::role::Role;
use crate::runtime::template::Values;
use crate::runtime::{Runtime, shared_servers};
use crate::store::mail::HIGH;
use crate::text;

const GO_ON: &str = "Your process ended and has been restarted in the same conversation. Any command that was \
                     running is gone, so check what it got done. Then go on with your task.";
const TAKE_OVER: &str = "You are taking over from an earlier conversation. If its handoff notes are not in your \
                         context, `gt prime` prints them. Go on from them, and do not redo finished work.";
const CONTEXT_LOST: &str = "Your earlier conversation could not be resumed, so its context was lost. Look at the \
                            state of your folder before you go on, as some of the work may be done.";
const NEW_PROMPT: &str = "The prompt that this conversation began with has been edited. It now reads:";
const BEGIN: &str = "Begin, as your role's instructions say.";
const LOOK_AT_MAIL: &str = "Deal with your messages, if you have any: gt mail inbox";

pub struct LaunchArgs {
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
}

/// `path` is the PATH that the run will have.
pub fn build(
    locked: &LockedAgent,
    definition: &Definition,
    cli: &CliDefinition,
    mode: Mode,
    path: &str,
) -> Result<LaunchArgs> {
    let town = &locked.context.town;
    let address = locked.address;
    let runtime = Runtime::load_or_embedded(town, &cli.runtime)?;
    let mut env = BTreeMap::from_iter(shared_servers::variable(town));
    if !cli.is_driven {
        return Ok(LaunchArgs { command: definition.command.clone(), env });
    }
    let is_headless = mode == Mode::Degraded;
    let fresh_line = runtime.command_line(is_headless, false).with_context(|| {
        format!("there is no tmux, and the runtime {} has no headless command line", runtime.name)
    })?;
    let program = if definition.command.is_empty() {
        vec![runtime.program.clone()]
    } else {
        definition.command.clone()
    };
    let stamp = stamp_of(&program::find_program(&program, &definition.dir, path)?);
    let (conversation, resumes) =
        resume::settle_conversation(locked, definition, cli, &runtime, is_headless, stamp)?;
    let line = runtime.command_line(is_headless, resumes).unwrap_or(fresh_line);
    let prompt = if resumes {
        words_to_resume(&conversation, cli, &locked.record()?, address, is_headless)
    } else {
        words_to_begin(&conversation, cli, address, is_headless)
    };
    // A CLI may take a prompt of one word for a subcommand.
    let prompt = prompt.map(|prompt| if prompt.contains(' ') { prompt } else { prompt + " " });
    if let Some(prompt) = prompt.as_ref().filter(|_| !line.iter().any(|word| word.uses("prompt"))) {
        let text = prompt.trim_start_matches(&nudge::tag(DAEMON));
        nudge::enqueue(
            locked.context,
            address,
            &Nudge { from: DAEMON, text, priority: HIGH },
            String::new(),
        )?;
    }

    let target = LaunchTarget { town, address, dir: &definition.dir, args: &cli.args, env: &definition.env };
    let values =
        Values::default().with("path", path).with_all("prompt", prompt).with_all("session", conversation.id);
    let setups = runtime.setups(Role::of(address), definition.dir_is_ours);
    let prepared = runtime.prepare(&target, &setups, line, values)?;
    env.extend(prepared.env);
    env.extend(environment::of_agent_cli(&runtime.name));
    Ok(LaunchArgs { command: [program, prepared.args].concat(), env })
}

/// Text that changes when the program is updated or mended.
fn stamp_of(program: &Path) -> String {
    let details = program.metadata().ok().map(|file| (file.len(), file.modified().ok()));
    text::fingerprint(&format!("{:?}", (program.canonicalize().ok(), details)))
}

fn from_daemon(text: &str) -> String {
    nudge::tag(DAEMON) + text
}

fn words_to_resume(
    conversation: &Conversation,
    cli: &CliDefinition,
    record: &Record,
    address: &str,
    is_headless: bool,
) -> Option<String> {
    let has_crashed = record.ending().is_some_and(|ending| ending.cause == EndCause::Failed);
    if let Some(prompt) = cli.prompt.as_ref().filter(|_| conversation.is_owed_prompt) {
        Some(from_daemon(&format!("{GO_ON} {NEW_PROMPT}\n\n{prompt}")))
    } else if Role::of(address) == Role::Worker {
        Some(from_daemon(&format!("{GO_ON} {END_THE_STEP}")))
    } else if has_crashed || !conversation.is_at_rest || Role::of(address) == Role::Deacon {
        Some(from_daemon(GO_ON))
    } else {
        is_headless.then(|| from_daemon(LOOK_AT_MAIL))
    }
}

fn words_to_begin(
    conversation: &Conversation,
    cli: &CliDefinition,
    address: &str,
    is_headless: bool,
) -> Option<String> {
    let notice = conversation.origin.and_then(|origin| match (origin, &conversation.lost_transcript) {
        (ConversationOrigin::Handoff, _) => Some(TAKE_OVER.to_owned()),
        (ConversationOrigin::ContextLost, Some(path)) if path.is_file() => {
            Some(format!("{CONTEXT_LOST} The end of {} may tell where you were.", path.display()))
        }
        (ConversationOrigin::ContextLost, _) => Some(CONTEXT_LOST.into()),
        (ConversationOrigin::Cleared, _) => None,
    });
    let prompt = cli.prompt.as_ref().filter(|_| conversation.origin != Some(ConversationOrigin::Cleared));
    match (prompt, notice.as_deref()) {
        (Some(prompt), Some(notice)) => Some(format!("{prompt}\n\n{}", from_daemon(notice))),
        (Some(prompt), None) => Some(prompt.clone()),
        (None, Some(notice)) => Some(from_daemon(notice)),
        (None, None) if Role::of(address) == Role::Deacon => Some(from_daemon(BEGIN)),
        (None, None) => is_headless.then(|| from_daemon(LOOK_AT_MAIL)),
    }
}
