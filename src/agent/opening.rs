//! How a run of an agent CLI opens: its command line, and the first thing that it is told.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context as _, Result, bail, ensure};

use super::address::DAEMON;
use super::assignment::END_THE_STEP;
use super::conversation::{self, Choice, Circumstances, Conversation, Origin, Place};
use super::definition::{Cli, Definition};
use super::delivery::{self, Nudge};
use super::lifecycle::Held;
use super::record::{Cause, Record};
use super::role::Role;
use super::runtime::Runtime;
use super::runtime::launch::Occasion;
use super::runtime::template::Values;
use super::{shared, start};
use crate::host::{Mode, clock, environment};
use crate::store::Unreadable;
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
        let program = if definition.command.is_empty() {
            vec![runtime.program.clone()]
        } else {
            definition.command.clone()
        };
        let stamp = stamp_of(&start::find_program(&program, &definition.dir, path)?);
        let (conversation, resumes) =
            self.settle_conversation(definition, cli, &runtime, is_headless, stamp)?;
        let line = runtime.command_line(is_headless, resumes).unwrap_or(fresh_line);
        let prompt = if resumes {
            words_to_resume(&conversation, cli, &self.record()?, address, is_headless)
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
        Ok(Opening { command: [program, prepared.args].concat(), env })
    }

    /// Returns the conversation that the run will have, and whether it resumes it.
    fn settle_conversation(
        &self,
        definition: &Definition,
        cli: &Cli,
        runtime: &Runtime,
        is_headless: bool,
        program: String,
    ) -> Result<(Conversation, bool)> {
        let (context, address) = (self.context, self.address);
        conversation::conclude_trial(context, address, false)?;
        let (old, record): (Conversation, _) = (context.store.get_or_default(address)?, self.record()?);
        let task = task_of(definition, cli);
        let is_found = || old.id.as_ref().and_then(|id| has_transcript_of(id, runtime, definition));
        let moved = match &old.place {
            Some(then) => then.change_in(definition),
            None if old.task == task || is_found() == Some(true) => None,
            None => Some("its settings were changed".into()),
        };
        let is_same_place = moved.is_none();
        // A hook may name a file that never comes to exist, so only a search shows that a transcript is gone.
        let is_named_file = old.transcript.as_ref().is_some_and(|path| path.is_file());
        let choice = old.choose(&Circumstances {
            is_same_place,
            program: &program,
            has_just_failed: record
                .ending()
                .is_some_and(|ending| ending.is_time_for_fresh_start(clock::now())),
            can_resume: runtime.command_line(is_headless, true).is_some(),
            needs_id: runtime.resume_by_id(is_headless).is_some(),
            has_transcript: is_named_file.then_some(true).or_else(is_found),
        });
        match (&choice, moved) {
            (Choice::Resume, _) => {
                let reason = format!("conversation {}", old.id.as_deref().unwrap_or("of its last run"));
                context.store.record("agent.resumed", Some(address), &reason)?;
            }
            (Choice::Begin, Some(why)) => self.leave_behind(&old, &why)?,
            (Choice::Begin, None) => {
                let cleared = old.origin.filter(|origin| *origin == Origin::Cleared && old.task == task);
                conversation::close(context, address, cleared, "it cannot be resumed")?;
            }
            (Choice::TryFreshStart, _) => conversation::set_aside(context, address)?,
            (Choice::Lose(why), _) => conversation::lose(context, address, Some(Origin::ContextLost), why)?,
        }
        let resumes = choice == Choice::Resume;
        context.store.update(address, |conversation: &mut Conversation| {
            conversation.is_owed_prompt |= resumes && conversation.task != task;
            (conversation.task, conversation.place, conversation.program) =
                (task, Place::of(definition), program);
            conversation.is_on_trial = resumes;
            Ok((conversation.clone(), resumes))
        })
    }

    /// Ends the conversation that an agent had before it became a plain command.
    pub(super) fn leave_any_conversation(&self) -> Result<()> {
        let old = self.context.store.get::<Conversation>(self.address).or_else(Unreadable::pass_over)?;
        let old = old.filter(|old| old.place.is_some());
        old.map_or(Ok(()), |old| self.leave_behind(&old, "it no longer has a runtime"))
    }

    /// Ends a conversation that the agent's new settings cannot resume. That is an alert, unless a person has
    /// restarted the agent and is told there and then.
    fn leave_behind(&self, old: &Conversation, why: &str) -> Result<()> {
        let was_asked = self.record()?.ending().is_some_and(|ending| ending.cause == Cause::Asked);
        if was_asked || old.id.is_none() || !old.has_content() {
            conversation::close(self.context, self.address, None, why)
        } else {
            conversation::lose(self.context, self.address, None, why)
        }
    }

    /// Refuses if the agent has a conversation that its present settings could not resume.
    pub fn check_may_resume(&self) -> Result<()> {
        let (context, address) = (self.context, self.address);
        let old: Conversation = context.store.get_or_default(address)?;
        let settings = Definition::current(context, address)?;
        let moved = old.place.as_ref().zip(settings).and_then(|(then, now)| then.change_in(&now));
        match old.id.as_ref().filter(|_| old.has_content()).zip(moved) {
            Some((id, why)) => bail!(
                "{address} was not restarted: {why}, so it cannot resume conversation {id}. Put that back, or leave \
                 out --resume to begin a new one"
            ),
            None => Ok(()),
        }
    }

    /// The record with which the next run resumes the conversation `id`. Nothing is stored.
    pub(super) fn earlier_conversation(&self, definition: &Definition, id: &str) -> Result<Conversation> {
        let address = self.address;
        let cli = definition
            .driven()
            .with_context(|| format!("{address} is a plain command, and has no conversation"))?;
        let runtime = Runtime::load_or_embedded(&self.context.town, &cli.runtime)?;
        ensure!(
            runtime.resume_by_id(self.context.mode() == Mode::Degraded).is_some(),
            "the runtime {} cannot resume a conversation by its id",
            runtime.name
        );
        let present =
            self.context.store.get::<Conversation>(address)?.filter(|it| it.id.as_deref() == Some(id));
        let known =
            present.map_or_else(|| conversation::find_left(self.context, address, id), |it| Ok(Some(it)))?;
        let is_from_here = known
            .as_ref()
            .is_some_and(|it| it.place.as_ref().is_none_or(|it| it.change_in(definition).is_none()));
        let mut conversation = Conversation {
            task: task_of(definition, cli),
            place: Place::of(definition),
            transcript: known.and_then(|it| it.transcript),
            has_begun: Some(true),
            has_answered: true,
            is_at_rest: true,
            ..Conversation::default()
        };
        conversation.note_session(id);
        ensure!(
            conversation.id.is_some() && has_transcript_of(id, &runtime, definition).unwrap_or(is_from_here),
            "{} has no conversation {id:?} in this folder; `gt events --agent {address}` names those that {address} has left",
            runtime.name
        );
        Ok(conversation)
    }
}

fn task_of(definition: &Definition, cli: &Cli) -> String {
    text::fingerprint(&format!("{:?}", (&cli.runtime, &definition.dir, &cli.prompt)))
}

/// Text that changes when the program is updated or mended.
fn stamp_of(program: &Path) -> String {
    let details = program.metadata().ok().map(|file| (file.len(), file.modified().ok()));
    text::fingerprint(&format!("{:?}", (program.canonicalize().ok(), details)))
}

/// `None` if the runtime does not say where its transcripts are.
fn has_transcript_of(id: &str, runtime: &Runtime, definition: &Definition) -> Option<bool> {
    runtime.transcript.file.as_ref()?;
    Some(runtime.find_transcript(runtime.home_for(&definition.env).as_deref(), id).is_some())
}

fn from_daemon(text: &str) -> String {
    delivery::tag(DAEMON) + text
}

fn words_to_resume(
    conversation: &Conversation,
    cli: &Cli,
    record: &Record,
    address: &str,
    is_headless: bool,
) -> Option<String> {
    let has_crashed = record.ending().is_some_and(|ending| ending.cause == Cause::Failed);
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
