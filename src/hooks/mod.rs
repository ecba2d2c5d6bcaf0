//! What `gt` does when an agent CLI runs one of its hooks: it records the agent's activity, and prints the agent's role
//! and mail for the CLI to pass to the model.

mod budget;
pub mod prime;
pub mod reply;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use regex_lite::Regex;
use serde::Deserialize;
use serde_json::Value;

use self::prime::Briefing;
use self::reply::HookReply;
use crate::agent::delivery::typing;
use crate::agent::model::activity::Activity;
use crate::agent::model::asks::{Asks, Request};
use crate::agent::model::caller::Caller;
use crate::agent::model::conversation::{self, Conversation, ConversationOrigin};
use crate::agent::model::definition::Definition;
use crate::agent::model::record::{Record, Run};
use crate::context::Context;
use crate::mail::inject::{self, Injected};
use crate::os::clock;
use crate::runtime::hook_format::{self, HookFormat};
use crate::runtime::outline::RuntimeOutline;
use crate::runtime::own_commands::{self, OwnCommands};
use crate::runtime::role::Role;
use crate::runtime::template::Template;
use crate::runtime::turns::entries::{as_text, kept_text};
use crate::runtime::turns::event::{BackgroundTask, CallReference, ErrorReport, TurnEvent};
use crate::runtime::turns::tool_call::{self, ToolCall};
use crate::runtime::turns::tool_result::ToolResult;
use crate::store::usage_files::UsageFile;
use crate::text;

/// The length to which a submitted prompt is shortened before it is stored.
const PROMPT_KEPT: usize = 64 << 10;
/// The most background tasks that are stored with the end of a turn.
const TASKS_KEPT: usize = 64;
/// How long a hook waits for `gt` to finish typing into the agent. This is longer than a message takes to type, and
/// shorter than any CLI waits for a hook.
const TYPING_ENDS_WITHIN: Duration = Duration::from_secs(20);
/// What the model is told in place of an approval that nobody may be there to give.
const RUN_IT_ALONE: &str = "Nothing was run. A `gt` command needs no approval only on its own: with no `cd`, other \
                            program, pipe, redirection or variable. Run it in a call of its own. Put each text in \
                            single quotes, where backticks and $ mean nothing, and write a quote inside them as '\\''.";

/// The JSON that a CLI passes to a hook, with the usual field names.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Payload {
    /// The CLI's name for the hook, such as `PreToolUse`.
    hook_event_name: Option<String>,
    session_id: Option<String>,
    transcript_path: Option<PathBuf>,
    /// Why the session started, such as `resume`, `clear` or `compact`.
    source: Option<String>,
    prompt: Option<String>,
    tool_name: Option<String>,
    tool_input: Value,
    tool_response: Value,
    /// What Gemini is asking about. Its notification has no `tool_input`.
    details: Value,
    /// The error of a tool call, or the code of the error that a turn failed with.
    error: Value,
    last_assistant_message: Value,
    /// Whether the turn would have ended earlier, had a stop hook not refused that.
    stop_hook_active: Value,
    background_tasks: Value,
    session_crons: Value,
    /// The id of the sub-agent that the hook is about, if any. A sub-agent's turns are not the agent's own.
    agent_id: Option<String>,
    /// Whether this value stands for JSON that could not be read.
    #[serde(skip)]
    is_unread: bool,
}

/// What a hook does about a script that has one of the `gt` commands of the agent's role.
#[derive(Clone, Copy)]
pub struct OwnCommandPolicy {
    /// Whether to approve a script that has only such commands.
    pub allows: bool,
    /// Whether to refuse a script that also has something else, so that the model runs the two apart.
    pub refuses_mixed: bool,
}

/// One call of a hook by an agent's current run.
pub struct HookCall<'a> {
    context: &'a Context,
    caller: &'a Caller,
    run: Run,
    payload: Payload,
    format: HookFormat,
}

impl<'a> HookCall<'a> {
    /// Returns `None` if the caller is a person or a run that has ended, or if its runtime ignores this `input`. The
    /// input is null if the hook's JSON was too large or garbled.
    pub fn new(context: &'a Context, caller: &'a Caller, input: Value) -> Result<Option<HookCall<'a>>> {
        let record: Record = context.store.get_or_default(&caller.address)?;
        let Some(run) = record.run().filter(|run| Some(&run.id) == caller.run.as_ref()).cloned() else {
            return Ok(None);
        };
        let runtime =
            run.launched_as.as_ref().and_then(|it| RuntimeOutline::load(&context.town, it.runtime.as_ref()?));
        let format = runtime.map(|runtime| runtime.hook_format).unwrap_or_default();
        let Some(input) = format.translate(input) else { return Ok(None) };
        let payload =
            serde_json::from_value(input).unwrap_or(Payload { is_unread: true, ..Payload::default() });
        Ok(Some(HookCall { context, caller, run, payload, format }))
    }

    /// Returns what to print for `reply`. `usual_event` is the hook's name, if the CLI has given none.
    pub fn output_for(&self, reply: &HookReply, usual_event: &str) -> Option<String> {
        reply.output(&self.format, self.payload.hook_event_name.as_deref().unwrap_or(usual_event))
    }

    /// Has `write` print a text for the model to `out`, in the runtime's template or else in `usual_template`. Without
    /// either, the text is printed as it comes, so that nothing counts as given unless it has been written.
    pub fn print_context(
        &self,
        usual_template: Option<&Template>,
        out: &mut dyn Write,
        write: impl FnOnce(&mut dyn Write) -> Result<()>,
    ) -> Result<()> {
        let Some(template) = self.format.context.as_ref().or(usual_template) else { return write(out) };
        let mut text = Vec::new();
        write(&mut text)?;
        if !text.is_empty() {
            writeln!(out, "{}", hook_format::fill(template, &String::from_utf8(text)?))?;
        }
        Ok(())
    }

    /// Handles the start of a session by printing the briefing, in at most `room` characters (see `Briefing::room`).
    /// With `defers`, the briefing is left to the hook of the next prompt.
    pub fn session_start(&self, defers: bool, room: Option<usize>, out: &mut dyn Write) -> Result<()> {
        let is_context_reset = matches!(self.payload.source.as_deref(), Some("clear" | "compact"));
        self.change(|activity, conversation| {
            self.note_session(conversation);
            let now = clock::now();
            activity.session_started = activity.session_started.or(Some(now));
            activity.note_hook(TurnEvent::Reset, None, now);
        })?;
        if !defers {
            let role = prime::role_prompt(self.context, &self.caller.address)?;
            self.print_briefing(Briefing { role: Some(role), lists_mail: false, room }, out)?;
        } else if is_context_reset {
            self.change(|activity, _| activity.is_primed = false)?;
        }
        self.wake_watch();
        Ok(())
    }

    /// Handles a submitted prompt: lists unread mail, after the role prompt if the agent has not had that yet.
    pub fn prompt(&self, out: &mut dyn Write) -> Result<()> {
        let text = self.payload.prompt.as_deref().unwrap_or_default();
        let is_primed = self.record([TurnEvent::Prompt(kept_text(text))])?.is_primed;
        let role =
            (!is_primed).then(|| prime::role_prompt(self.context, &self.caller.address)).transpose()?;
        self.print_briefing(Briefing { role, lists_mail: true, room: None }, out)
    }

    /// Records the start of a tool call, unless the reply refuses it.
    ///
    /// The hook first waits for any process that is typing into the agent, so that no question can appear between that
    /// process's check of the screen and its Enter.
    pub fn tool_start(&mut self, policy: OwnCommandPolicy) -> Result<Option<HookReply>> {
        if let Some(refusal) = or_warn(budget::hold_call(self.context, &self.caller.address)).flatten() {
            return Ok(Some(refusal));
        }
        let reply = match self.own_commands() {
            OwnCommands::Mixed if policy.refuses_mixed => return Ok(Some(HookReply::Refuse(RUN_IT_ALONE))),
            OwnCommands::Mixed => {
                self.change(|activity, _| activity.last_mixed_call = Some(clock::now()))?;
                None
            }
            OwnCommands::Only if policy.allows => Some(HookReply::Allow(self.payload.tool_input.clone())),
            OwnCommands::OnlyIfRewritten(script) if policy.allows => {
                // The later hooks report the call as it was rewritten.
                self.payload.tool_input["command"] = script.into();
                Some(HookReply::AllowWith(self.payload.tool_input.clone()))
            }
            _ => None,
        };
        or_warn(self.record_call());
        Ok(reply)
    }

    fn record_call(&self) -> Result<Activity> {
        let _nobody_types = typing::lock_keyboard(self.context, &self.caller.address, TYPING_ENDS_WITHIN)?;
        // Only this hook has a form's choices in every CLI.
        if self.payload.tool_input["questions"].is_array() {
            self.note_ask()?;
        }
        self.record([TurnEvent::Call(self.tool_call())])
    }

    /// Answers the approval that the CLI is about to ask for, or else records it. Waits for typing to end, as
    /// `tool_start` does.
    pub fn approval(&self, policy: OwnCommandPolicy) -> Result<Option<HookReply>> {
        match self.own_commands() {
            OwnCommands::Only if policy.allows => {
                return Ok(Some(HookReply::Allow(self.payload.tool_input.clone())));
            }
            // The usual reply to this hook has no place for another input, and a runtime's template has one.
            OwnCommands::OnlyIfRewritten(script) if policy.allows && self.format.allow.is_some() => {
                let mut input = self.payload.tool_input.clone();
                input["command"] = script.into();
                return Ok(Some(HookReply::AllowWith(input)));
            }
            OwnCommands::Mixed | OwnCommands::OnlyIfRewritten(_) if policy.refuses_mixed => {
                return Ok(Some(HookReply::Refuse(RUN_IT_ALONE)));
            }
            _ => {}
        }
        let _nobody_types = typing::lock_keyboard(self.context, &self.caller.address, TYPING_ENDS_WITHIN)?;
        self.note_ask()?;
        self.record([TurnEvent::Question]).map(|_| None)
    }

    /// Whether one of the arguments that the user has given the CLI matches `pattern`.
    pub fn has_argument(&self, pattern: &Regex) -> bool {
        let definition = Definition::find(&self.context.town, &self.context.config, &self.caller.address);
        definition.is_some_and(|Definition { command, cli, .. }| {
            command.iter().chain(cli.iter().flat_map(|cli| &cli.args)).any(|word| pattern.is_match(word))
        })
    }

    /// Tells the agent of urgent mail that has come during its turn. Each message is mentioned once, and never to a
    /// subagent, which would keep it to itself.
    pub fn urgent_mail(&self) -> Result<Option<HookReply>> {
        let address = &self.caller.address;
        let activity: Activity = self.context.store.get_or_default(address)?;
        let urgent = inject::urgent_mail(self.context, address, activity.last_urgent_mail)?;
        let Some((newest, text)) = urgent.filter(|_| self.payload.agent_id.is_none()) else {
            return Ok(None);
        };
        self.change(|activity, _| activity.last_urgent_mail = newest)?;
        Ok(Some(HookReply::Tell(text)))
    }

    /// Records the end of a tool call, with a fingerprint of its result. Text that matches `ignore` is left out of the
    /// fingerprint, since it differs between results that are otherwise the same.
    pub fn tool_end(&self, ignore: Option<&Regex>) -> Result<()> {
        if self.payload.is_unread {
            return self.record([TurnEvent::Result { call: CallReference::Latest, result: None }]).map(drop);
        }
        let result = format!("{}{}", self.payload.tool_response, self.payload.error);
        let result = ToolResult::of(&ignore.map_or(result.as_str().into(), |it| it.replace_all(&result, "")));
        let call = CallReference::Repeated(self.tool_call());
        self.close_ask()?;
        self.record([TurnEvent::Result { call, result: Some(result) }]).map(drop)
    }

    /// Records the end of a turn, and what the CLI keeps running after it.
    pub fn turn_end(&self) -> Result<()> {
        let Payload { stop_hook_active, background_tasks, session_crons, .. } = &self.payload;
        let listed = [background_tasks, session_crons].into_iter().filter_map(Value::as_array).flatten();
        let tasks = listed.take(TASKS_KEPT).map(|task| BackgroundTask {
            id: text::shorten(&as_text(&task["id"]), 200),
            description: text::shorten(
                task["description"].as_str().or(task["prompt"].as_str()).unwrap_or_default(),
                100,
            ),
            wait: tool_call::background_sleep(task["command"].as_str().unwrap_or_default()),
            is_scheduled: session_crons.as_array().is_some_and(|crons| crons.contains(task)),
        });
        let events = [
            (stop_hook_active == true).then_some(TurnEvent::StopRefused),
            Some(TurnEvent::Done(self.last_message())),
            background_tasks.is_array().then(|| TurnEvent::Background(tasks.collect())),
        ];
        self.record(events.into_iter().flatten()).map(drop)
    }

    /// Records that a turn has failed, with its error.
    pub fn turn_failed(&self) -> Result<()> {
        let code = text::shorten(&as_text(&self.payload.error), 200);
        self.record([TurnEvent::Failed(ErrorReport { code, message: self.last_message() })]).map(drop)
    }

    /// Has the watch check this agent now, and not in the patrol's next cycle.
    fn wake_watch(&self) {
        self.context.town.deacon_pipe().wake_for(&self.caller.address);
    }

    /// Prints the briefing, and records which handoffs and nudges the agent was given.
    fn print_briefing(&self, briefing: Briefing, mut out: &mut dyn Write) -> Result<()> {
        let has_role = briefing.role.is_some();
        let Injected { handoffs, nudges } =
            prime::brief(self.context, self.caller, Some(&self.run), briefing, &mut out)?;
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

    /// Stores exactly what the CLI is about to ask, which its screen may cut.
    fn note_ask(&self) -> Result<()> {
        let Context { store, .. } = self.context;
        let activity: Activity = store.get_or_default(&self.caller.address)?;
        store.update(&self.caller.address, |asks: &mut Asks| {
            asks.forget_past(self.run.started.wall, activity.turns.last_end().map(|end| end.ended_at));
            asks.note_ask(self.request(), self.payload.agent_id.is_some(), clock::now().wall);
            Ok(())
        })
    }

    /// Forgets the ask about the tool call that has ended, if there was one.
    fn close_ask(&self) -> Result<()> {
        let Context { store, .. } = self.context;
        if store.get::<Asks>(&self.caller.address)?.is_none_or(|asks| asks.open.is_empty()) {
            return Ok(());
        }
        store.update(&self.caller.address, |asks: &mut Asks| {
            asks.note_end_of_call(&self.request());
            Ok(())
        })
    }

    fn request(&self) -> Request {
        let Payload { tool_name, tool_input, details, .. } = &self.payload;
        Request::of(
            tool_name.as_deref().unwrap_or_default(),
            if tool_input.is_null() { details } else { tool_input },
        )
    }

    fn tool_call(&self) -> ToolCall {
        let tool = self.payload.tool_name.as_deref().unwrap_or("a tool");
        ToolCall::new(tool, &self.payload.tool_input, clock::now().wall, &[])
    }

    fn last_message(&self) -> String {
        kept_text(self.payload.last_assistant_message.as_str().unwrap_or_default())
    }

    fn own_commands(&self) -> OwnCommands {
        let is_shell = self.payload.tool_name.as_deref().is_some_and(|tool| self.format.is_shell_tool(tool));
        let script = self.payload.tool_input["command"].as_str().filter(|_| is_shell);
        own_commands::find(Role::of(&self.caller.address), script.unwrap_or_default())
    }

    /// Records `events` in the agent's activity and conversation, and wakes the watch if they are news to it. Returns
    /// the updated activity.
    fn record(&self, events: impl IntoIterator<Item = TurnEvent>) -> Result<Activity> {
        let subagent = self.payload.agent_id.as_deref();
        let mut news_before = None;
        let activity = self.change(|activity, conversation| {
            news_before = Some(activity.turns.news());
            self.note_session(conversation);
            for event in events {
                match event {
                    _ if subagent.is_some() => {}
                    TurnEvent::Prompt(_) => {
                        activity.unanswered_prompt =
                            self.payload.prompt.as_ref().map(|it| text::shorten(it, PROMPT_KEPT));
                        activity.turn_prompt = activity.unanswered_prompt.clone();
                        conversation.has_begun = Some(true);
                        conversation.is_at_rest = false;
                    }
                    TurnEvent::Call(_) | TurnEvent::Done(_) => {
                        activity.unanswered_prompt = None;
                        activity.turn_prompt.take_if(|_| matches!(event, TurnEvent::Done(_)));
                        conversation.note_answer();
                        conversation.is_at_rest = matches!(event, TurnEvent::Done(_));
                    }
                    _ => {}
                }
                activity.note_hook(event, subagent, clock::now());
            }
        })?;
        if news_before.is_some_and(|news| news != activity.turns.news()) {
            self.wake_watch();
        }
        Ok(activity)
    }

    /// Records the session id and the transcript's path from the payload, unless they are a sub-agent's.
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

    /// Has the requests in the conversation's transcript counted, even if it is left before the watch has seen it.
    fn count_transcript(&self, conversation: &Conversation) -> Result<()> {
        let runtime = self.run.launched_as.as_ref().and_then(|launched_as| launched_as.runtime.as_ref());
        let Some((runtime, path)) = runtime.zip(conversation.transcript.clone()) else { return Ok(()) };
        let file = UsageFile::of_conversation(&self.caller.address, runtime, path, self.run.started.wall);
        self.context.store.add_usage_file(&UsageFile { session: conversation.id.clone(), ..file })
    }

    /// Applies `change` to the agent's stored activity and conversation in one transaction, unless the run has been
    /// replaced. Returns the activity.
    fn change(&self, change: impl FnOnce(&mut Activity, &mut Conversation)) -> Result<Activity> {
        let store = &self.context.store;
        let address = &self.caller.address;
        store.update(address, |activity: &mut Activity| {
            // The run is checked again inside the transaction, since a late hook must not undo a handoff.
            if store.get_or_default::<Record>(address)?.run().is_none_or(|run| run.id != self.run.id) {
                return Ok(activity.clone());
            }
            *activity = std::mem::take(activity).for_run(&self.run.id);
            store.update(address, |conversation: &mut Conversation| {
                let before = conversation.clone();
                change(activity, conversation);
                if conversation.transcript != before.transcript || activity.prompts <= 1 {
                    self.count_transcript(conversation)?;
                }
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

/// Logs a failure in place of returning it. A hook must give its reply even on a full disk, or the CLI would stop to ask
/// a person about a `gt` command.
fn or_warn<T>(outcome: Result<T>) -> Option<T> {
    outcome.inspect_err(|error| tracing::warn!("a hook could not keep its records: {error:#}")).ok()
}
