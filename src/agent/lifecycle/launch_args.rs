//! The launch arguments of an agent CLI: its command line, its variables and its first prompt.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context as _, Result};

use super::program;
use super::resume::{self, ChosenConversation};
use crate::address::{DAEMON, DEACON};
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
use crate::store::mail::{Folder, HIGH};
use crate::usage::budget;
use crate::{mail, text};

const CONTINUE_TASK: &str = "Your process ended and has been restarted in the same conversation. Any command that \
                             was running is gone, so check what it got done. Then go on with your task.";
const MAY_BE_UNSAVED: &str = "The last message to you may not have been saved, so read it with";
const TAKE_OVER: &str = "You are taking over from an earlier conversation. If its handoff notes are not in your \
                         context, `gt prime` prints them. Go on from them, and do not redo finished work.";
const CONTEXT_LOST: &str = "Your earlier conversation could not be resumed, so its context was lost. Look at the \
                            state of your folder before you go on, as some of the work may be done.";
const NEW_PROMPT: &str = "The prompt that this conversation began with has been edited. It now reads:";
const BEGIN: &str = "Begin, as your role's instructions say.";
const CHECK_MAIL: &str = "Deal with your messages, if you have any: gt mail inbox";

/// The command line of one run of an agent CLI, and the variables to add to its environment.
pub struct LaunchArgs {
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
}

/// Builds the launch arguments for the next run, and chooses its conversation. `path` is the PATH that the run will
/// have. The first prompt is queued as a nudge if the command line has no place for it, the agent is over budget, or
/// the Deacon's own request to go on is queued already.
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
    let mut env = BTreeMap::from_iter(shared_servers::environment_entry(town));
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
    let fingerprint = program_fingerprint(&program::find_program(&program, &definition.dir, path)?);
    let ChosenConversation { conversation, resumes } =
        resume::choose_conversation(locked, definition, cli, &runtime, is_headless, fingerprint)?;
    let line = runtime.command_line(is_headless, resumes).unwrap_or(fresh_line);
    let prompt = if resumes {
        resume_prompt(&conversation, cli, &locked.record()?, address, is_headless)
    } else {
        initial_prompt(&conversation, cli, address, is_headless)
    };
    // A CLI may mistake a one-word prompt for a subcommand, so such a prompt gets a trailing space.
    let mut prompt = prompt.map(|prompt| if prompt.contains(' ') { prompt } else { prompt + " " });
    let must_wait = !line.iter().any(|word| word.uses("prompt"))
        || (!is_headless && budget::why_stopped(locked.context, address)?.is_some())
        || (!is_headless && resumes && has_nudge_from_deacon(locked)?);
    if let Some(prompt) = prompt.take_if(|_| must_wait) {
        // Typing adds the tag.
        let text = &prompt.replace(&nudge::tag(DAEMON), "");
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
    let setups = runtime.setups(Role::of(address), definition.dir_is_ours, cli.trust_folder);
    let prepared = runtime.prepare(&target, &setups, line, values)?;
    env.extend(prepared.env);
    env.extend(environment::agent_cli_variables(&runtime.name));
    Ok(LaunchArgs { command: [program, prepared.args].concat(), env })
}

/// Whether a nudge from the Deacon waits. It is then typed together with the resume prompt, because after that prompt's
/// turn it would cost another turn, and ask for work that is done.
fn has_nudge_from_deacon(locked: &LockedAgent) -> Result<bool> {
    let waiting = locked.context.store.messages(locked.address, Folder::UnreadNudges, u32::MAX)?;
    Ok(waiting.iter().any(|nudge| nudge.letter.from == DEACON))
}

/// A fingerprint of the program's file, which changes when the program is updated or repaired.
fn program_fingerprint(program: &Path) -> String {
    let details = program.metadata().ok().map(|file| (file.len(), file.modified().ok()));
    text::fingerprint(&format!("{:?}", (program.canonicalize().ok(), details)))
}

/// Tags `text` as a message from the daemon.
fn from_daemon(text: &str) -> String {
    nudge::tag(DAEMON) + text
}

/// The first prompt of a run that resumes a conversation, if it needs one.
fn resume_prompt(
    conversation: &Conversation,
    cli: &CliDefinition,
    record: &Record,
    address: &str,
    is_headless: bool,
) -> Option<String> {
    // A witness or a refinery that crashes between two turns has left nothing running, and no task to go on with.
    let has_crashed = record.ending().is_some_and(|ending| ending.cause == EndCause::Failed)
        && !Role::of(address).waits_for_mail();
    let reads = Vec::from_iter(
        conversation.last_typed.iter().map(|id| format!("`gt mail read {}`", mail::id_text(*id))),
    );
    let go_on = match &reads[..] {
        [] => CONTINUE_TASK.to_owned(),
        reads => format!("{CONTINUE_TASK} {MAY_BE_UNSAVED} {}.", reads.join(" and ")),
    };
    if let Some(prompt) = cli.prompt.as_ref().filter(|_| conversation.is_owed_prompt) {
        let edited = || from_daemon(&format!("{go_on} {NEW_PROMPT}\n\n{prompt}"));
        Some(if conversation.is_taken_over { prompt.clone() } else { edited() })
    } else if Role::of(address) == Role::Worker {
        Some(from_daemon(&format!("{go_on} {END_THE_STEP}")))
    } else if has_crashed
        || !conversation.is_at_rest
        || !reads.is_empty()
        || Role::of(address) == Role::Deacon
    {
        Some(from_daemon(&go_on))
    } else {
        is_headless.then(|| from_daemon(CHECK_MAIL))
    }
}

/// The first prompt of a run that begins a conversation, if it needs one.
fn initial_prompt(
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
        (None, None) => is_headless.then(|| from_daemon(CHECK_MAIL)),
    }
}
