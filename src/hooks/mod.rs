//! What `gt` does when an agent's CLI runs one of our hooks.

pub mod prime;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use regex_lite::Regex;
use serde::Deserialize;
use serde_json::Value;

use self::prime::Briefing;
use crate::agent::delivery::typing;
use crate::agent::model::activity::{Activity, Hook, ToolCall};
use crate::agent::model::caller::Caller;
use crate::agent::model::conversation::{self, Conversation, ConversationOrigin};
use crate::agent::model::record::{Record, Run};
use crate::context::Context;
use crate::mail::inject::Injected;
use crate::os::clock;
use crate::runtime::role::Role;
use crate::store::mail::Folder;
use crate::text;

const PROMPT_KEPT: usize = 64 << 10;
/// Longer than a message takes to type, and shorter than any CLI waits for a hook.
const TYPING_ENDS_WITHIN: Duration = Duration::from_secs(20);

/// The JSON that a hook is given. The three CLIs agree on these names.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Payload {
    session_id: Option<String>,
    transcript_path: Option<PathBuf>,
    source: Option<String>,
    prompt: Option<String>,
    tool_name: Option<String>,
    tool_input: Value,
    tool_response: Value,
    error: Value,
    /// Set for a sub-agent, whose turns are not the agent's.
    agent_id: Option<String>,
    #[serde(skip)]
    is_unread: bool,
}

impl Payload {
    /// For one that is too large, or garbled.
    pub fn unread() -> Payload {
        Payload { is_unread: true, ..Payload::default() }
    }
}

/// A hook of an agent's present run.
pub struct HookCall<'a> {
    context: &'a Context,
    caller: &'a Caller,
    run: Run,
    payload: Payload,
}

impl<'a> HookCall<'a> {
    /// `None` when a person, or a run that is over, is calling.
    pub fn new(context: &'a Context, caller: &'a Caller, payload: Payload) -> Result<Option<HookCall<'a>>> {
        let record: Record = context.store.get_or_default(&caller.address)?;
        let run = record.run().filter(|run| Some(&run.id) == caller.run.as_ref()).cloned();
        Ok(run.map(|run| HookCall { context, caller, run, payload }))
    }

    /// With `defers`, the briefing is left to the next prompt's hook.
    pub fn session_start(&self, defers: bool, room: Option<usize>, out: &mut impl Write) -> Result<()> {
        let is_wiped = matches!(self.payload.source.as_deref(), Some("clear" | "compact"));
        self.note(Hook::SessionStart)?;
        if !defers {
            let role = prime::role_prompt(self.context, &self.caller.address)?;
            self.brief(Briefing { role: Some(role), lists_mail: false, room }, out)?;
        } else if is_wiped {
            self.change(|activity, _| activity.is_primed = false)?;
        }
        self.wake_patrol_for_mail()
    }

    pub fn prompt(&self, out: &mut impl Write) -> Result<()> {
        let text = text::shorten(self.payload.prompt.as_deref().unwrap_or_default(), PROMPT_KEPT);
        let is_primed = self.note(Hook::Prompt(text))?.is_primed;
        let role =
            (!is_primed).then(|| prime::role_prompt(self.context, &self.caller.address)).transpose()?;
        self.brief(Briefing { role, lists_mail: true, room: None }, out)
    }

    /// Waits for whoever is typing, so that no question can appear between their look and their Enter.
    pub fn tool_start(&self) -> Result<()> {
        let _nobody_types = typing::lock_keyboard(self.context, &self.caller.address, TYPING_ENDS_WITHIN)?;
        self.note(Hook::ToolStart(self.call())).map(drop)
    }

    /// Whether the question is about one of the role's own `gt` commands.
    pub fn is_about_own_command(&self) -> bool {
        self.payload.tool_name.as_deref() == Some("Bash")
            && Role::of(&self.caller.address).allows(self.command())
    }

    pub fn approval(&self) -> Result<()> {
        let _nobody_types = typing::lock_keyboard(self.context, &self.caller.address, TYPING_ENDS_WITHIN)?;
        self.note(Hook::Approval).map(drop)
    }

    /// `ignore` matches what differs between two results that are the same.
    pub fn tool_end(&self, ignore: Option<&Regex>) -> Result<()> {
        if self.payload.is_unread {
            return self.note(Hook::UnknownToolEnd).map(drop);
        }
        let result = format!("{}{}", self.payload.tool_response, self.payload.error);
        let result =
            text::fingerprint(&ignore.map_or(result.as_str().into(), |it| it.replace_all(&result, "")));
        self.note(Hook::ToolEnd { call: self.call(), result, command: self.command().into() }).map(drop)
    }

    pub fn turn_end(&self, has_failed: bool) -> Result<()> {
        if self.payload.agent_id.is_some() {
            return Ok(());
        }
        self.note(if has_failed { Hook::TurnFailed } else { Hook::TurnEnd })?;
        self.wake_patrol_for_mail()
    }

    fn wake_patrol_for_mail(&self) -> Result<()> {
        if !self.context.store.messages(&self.caller.address, Folder::UnreadNudges, 1)?.is_empty() {
            self.context.town.deacon_pipe().wake();
        }
        Ok(())
    }

    fn brief(&self, briefing: Briefing, out: &mut impl Write) -> Result<()> {
        let has_role = briefing.role.is_some();
        let Injected { handoffs, nudges } =
            prime::brief(self.context, self.caller, Some(&self.run), briefing, out)?;
        if has_role || !handoffs.is_empty() || !nudges.is_empty() {
            self.change(|activity, conversation| {
                activity.is_primed = true;
                conversation.handoffs.retain(|id| !handoffs.contains(id));
                conversation.handoffs.extend(handoffs);
                conversation.unanswered.extend(nudges);
            })?;
        }
        Ok(())
    }

    fn call(&self) -> ToolCall {
        let tool = text::shorten(self.payload.tool_name.as_deref().unwrap_or("a tool"), 100);
        // A model words the description of one command differently each time.
        let mut input = self.payload.tool_input.clone();
        input.as_object_mut().and_then(|input| input.remove("description"));
        ToolCall { id: text::fingerprint(&format!("{tool}{input}")), tool }
    }

    fn command(&self) -> &str {
        self.payload.tool_input["command"].as_str().unwrap_or_default()
    }

    fn note(&self, hook: Hook) -> Result<Activity> {
        self.change(|activity, conversation| {
            self.note_session(conversation);
            match hook {
                Hook::Prompt(_) => (conversation.has_begun, conversation.is_at_rest) = (Some(true), false),
                Hook::ToolStart(_) => conversation.note_answer(),
                Hook::TurnEnd => {
                    conversation.note_answer();
                    conversation.is_at_rest = true;
                }
                Hook::SessionStart
                | Hook::Approval
                | Hook::ToolEnd { .. }
                | Hook::UnknownToolEnd
                | Hook::TurnFailed => {}
            }
            activity.note(hook, clock::now());
        })
    }

    fn note_session(&self, conversation: &mut Conversation) {
        let Payload { session_id: Some(id), transcript_path, agent_id: None, source, .. } = &self.payload
        else {
            return;
        };
        let is_new = conversation.id.as_ref() != Some(id);
        if is_new {
            conversation.note_session(id);
            // A person may have resumed a conversation of their own choosing.
            conversation.has_begun = Some(matches!(source.as_deref(), Some("resume" | "compact")));
            if source.as_deref() == Some("clear") {
                conversation.origin = Some(ConversationOrigin::Cleared);
            }
        }
        // On a resume, Gemini first names a file that never comes to exist.
        if is_new || transcript_path.as_ref().is_some_and(|path| path.is_file()) {
            conversation.transcript = transcript_path.clone();
        }
    }

    fn change(&self, change: impl FnOnce(&mut Activity, &mut Conversation)) -> Result<Activity> {
        let store = &self.context.store;
        let address = &self.caller.address;
        store.update(address, |activity: &mut Activity| {
            // Asked again within the write, since a late hook must not undo a handoff.
            if store.get_or_default::<Record>(address)?.run().is_none_or(|run| run.id != self.run.id) {
                return Ok(activity.clone());
            }
            if activity.run.as_ref() != Some(&self.run.id) {
                *activity = Activity { run: Some(self.run.id.clone()), ..Activity::default() };
            }
            store.update(address, |conversation: &mut Conversation| {
                let before = conversation.clone();
                change(activity, conversation);
                if conversation.id != before.id {
                    conversation::record_left(
                        self.context,
                        address,
                        &before,
                        "its CLI changed to another one",
                    )?;
                }
                Ok(activity.clone())
            })
        })
    }
}
