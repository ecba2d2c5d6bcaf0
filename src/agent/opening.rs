//! How a run of an agent CLI opens: its command line, and the first thing that it is told.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};

use super::address::DAEMON;
use super::assignment::END_THE_STEP;
use super::conversation::{self, Choice, Circumstances, Conversation, Origin};
use super::definition::{Cli, Definition};
use super::delivery::{self, Nudge};
use super::lifecycle::Held;
use super::record::{Cause, Record};
use super::role::Role;
use super::runtime::Runtime;
use super::runtime::launch::Occasion;
use super::runtime::template::Values;
use super::shared;
use crate::host::{Mode, environment};
use crate::notify::{self, Alert};
use crate::store::mail::HIGH;
use crate::text;

const GO_ON: &str = "Your process ended and has been restarted in the same conversation. Any command that was \
                     running is gone, so check what it got done. Then go on with your task.";
const TAKE_OVER: &str = "You are taking over from an earlier conversation. If its handoff notes are not in your \
                         context, `gt prime` prints them. Go on from them, and do not redo finished work.";
const CONTEXT_LOST: &str = "Your earlier conversation could not be resumed, so its context was lost. Look at the \
                            state of your folder before you go on, as some of the work may be done.";
const BEGIN: &str = "Begin, as your role's instructions say.";
const LOOK_AT_MAIL: &str = "Deal with your messages, if you have any: gt mail inbox";

pub struct Opening {
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
}

impl Held<'_> {
    /// `path` is the PATH that the run will have.
    pub(super) fn open(&self, definition: &Definition, cli: &Cli, mode: Mode, path: &str) -> Result<Opening> {
        let (town, address) = (&self.context.town, self.address);
        let runtime = Runtime::load_or_embedded(town, &cli.runtime)?;
        let mut env = BTreeMap::from_iter(shared::variable(town));
        if !cli.is_driven {
            return Ok(Opening { command: definition.command.clone(), env });
        }
        let is_headless = mode == Mode::Degraded;
        let fresh_line = runtime.command_line(is_headless, false).with_context(|| {
            format!("there is no tmux, and the runtime {} has no headless command line", runtime.name)
        })?;
        let (conversation, resumes) = self.settle_conversation(definition, cli, &runtime, is_headless)?;
        let line = runtime.command_line(is_headless, resumes).unwrap_or(fresh_line);
        let prompt = if resumes {
            words_to_resume(&conversation, &self.record()?, address, is_headless)
        } else {
            words_to_begin(&conversation, cli, address, is_headless)
        };
        // A CLI may take a prompt of one word for a subcommand.
        let prompt = prompt.map(|prompt| if prompt.contains(' ') { prompt } else { prompt + " " });
        if let Some(prompt) = prompt.as_ref().filter(|_| !line.iter().any(|word| word.uses("prompt"))) {
            let text = prompt.trim_start_matches(&delivery::tag(DAEMON));
            delivery::queue(
                self.context,
                address,
                &Nudge { from: DAEMON, text, priority: HIGH },
                String::new(),
            )?;
        }

        let occasion =
            Occasion { town, address, dir: &definition.dir, args: &cli.args, env: &definition.env };
        let values = Values::default()
            .with("path", path)
            .with_all("prompt", prompt)
            .with_all("session", conversation.id);
        let setups = runtime.setups(Role::of(address), definition.dir_is_ours);
        let prepared = runtime.prepare(&occasion, &setups, line, values)?;
        env.extend(prepared.env);
        env.extend(environment::of_agent_cli(&runtime.name));
        let program =
            if definition.command.is_empty() { vec![runtime.program] } else { definition.command.clone() };
        Ok(Opening { command: [program, prepared.args].concat(), env })
    }

    /// Returns the conversation that the run will have, and whether it resumes it.
    fn settle_conversation(
        &self,
        definition: &Definition,
        cli: &Cli,
        runtime: &Runtime,
        is_headless: bool,
    ) -> Result<(Conversation, bool)> {
        let (context, address) = (self.context, self.address);
        let old: Conversation = context.store.get_or_default(address)?;
        let task = text::fingerprint(&format!("{:?}", (&cli.runtime, &definition.dir, &cli.prompt)));
        let line = runtime.command_line(is_headless, true);
        let choice = old.choose(&Circumstances {
            task: &task,
            can_resume: line.is_some(),
            needs_id: line.is_some_and(|line| line.iter().any(|word| word.uses("session"))),
            has_transcript: has_transcript(&old, runtime, definition),
        });
        if let Choice::Lose(why) = &choice {
            self.report_loss(why, &old)?;
        }
        context.store.atomically(|| {
            match &choice {
                Choice::Resume => {
                    let reason = format!("conversation {}", old.id.as_deref().unwrap_or("of its last run"));
                    context.store.record("agent.resumed", Some(address), &reason)?;
                }
                Choice::Begin => {
                    let cleared = old.origin.filter(|origin| *origin == Origin::Cleared && old.task == task);
                    conversation::close(context, address, cleared)?;
                }
                Choice::Lose(_) => conversation::close(context, address, Some(Origin::ContextLost))?,
            }
            context.store.update(address, |conversation: &mut Conversation| {
                (conversation.task, conversation.is_on_trial) = (task, choice == Choice::Resume);
                Ok((conversation.clone(), choice == Choice::Resume))
            })
        })
    }

    fn report_loss(&self, why: &str, old: &Conversation) -> Result<()> {
        let title = format!("{} starts afresh, and its context was lost", self.address);
        self.context.store.record(
            "agent.context_lost",
            Some(self.address),
            &format!("its context was lost: {why}"),
        )?;
        // The patrol's digest and the role's prompt are all that a Deacon needs.
        let had_nothing = old.has_begun.is_some() && !old.has_answered;
        if had_nothing || Role::of(self.address) == Role::Deacon {
            return Ok(());
        }
        let transcript =
            old.transcript.as_ref().map(|path| format!(" Its transcript was {}.", path.display()));
        let advice = format!("Its conversation cannot be resumed: {why}.{}", transcript.unwrap_or_default());
        notify::alert(self.context, Alert { condition: None, agent: Some(self.address), title, advice })
    }
}

fn has_transcript(conversation: &Conversation, runtime: &Runtime, definition: &Definition) -> Option<bool> {
    let search = || {
        let id = runtime.transcript.file.as_ref().and(conversation.id.as_ref())?;
        Some(runtime.find_transcript(runtime.home_for(&definition.env).as_deref(), id).is_some())
    };
    match conversation.transcript.as_ref().map(|path| path.is_file()) {
        Some(true) => Some(true),
        named => search().or(named),
    }
}

fn from_daemon(text: &str) -> String {
    delivery::tag(DAEMON) + text
}

fn words_to_resume(
    conversation: &Conversation,
    record: &Record,
    address: &str,
    is_headless: bool,
) -> Option<String> {
    let has_crashed = record.ending().is_some_and(|ending| ending.cause == Cause::Failed);
    if Role::of(address) == Role::Worker {
        Some(from_daemon(&format!("{GO_ON} {END_THE_STEP}")))
    } else if has_crashed || !conversation.is_at_rest || Role::of(address) == Role::Deacon {
        Some(from_daemon(GO_ON))
    } else {
        is_headless.then(|| from_daemon(LOOK_AT_MAIL))
    }
}

fn words_to_begin(
    conversation: &Conversation,
    cli: &Cli,
    address: &str,
    is_headless: bool,
) -> Option<String> {
    let notice = conversation.origin.and_then(|origin| match (origin, &conversation.lost_transcript) {
        (Origin::Handoff, _) => Some(TAKE_OVER.to_owned()),
        (Origin::ContextLost, Some(path)) if path.is_file() => {
            Some(format!("{CONTEXT_LOST} The end of {} may tell where you were.", path.display()))
        }
        (Origin::ContextLost, _) => Some(CONTEXT_LOST.into()),
        (Origin::Cleared, _) => None,
    });
    let prompt = cli.prompt.as_ref().filter(|_| conversation.origin != Some(Origin::Cleared));
    match (prompt, notice.as_deref()) {
        (Some(prompt), Some(notice)) => Some(format!("{prompt}\n\n{}", from_daemon(notice))),
        (Some(prompt), None) => Some(prompt.clone()),
        (None, Some(notice)) => Some(from_daemon(notice)),
        (None, None) if Role::of(address) == Role::Deacon => Some(from_daemon(BEGIN)),
        (None, None) => is_headless.then(|| from_daemon(LOOK_AT_MAIL)),
    }
}
