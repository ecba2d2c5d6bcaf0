//! What a hook about a tool call prints, in the form that its CLI reads. This module does no I/O.

use serde_json::{Value, json};

use crate::runtime::hook_format::{self, HookFormat};

/// Gemini CLI's name for the hook before a tool call. Its answers differ from those of Claude Code and Codex.
const BEFORE_TOOL: &str = "BeforeTool";
const PERMISSION_REQUEST: &str = "PermissionRequest";

/// A hook's answer to its CLI.
pub enum HookReply {
    /// The call, which has this input, may run without an approval.
    Allow(Value),
    /// The call may run without an approval, but with this input.
    AllowWith(Value),
    /// The call must not run. The model is given this reason.
    Refuse(&'static str),
    /// The call must not run, for this reason, and the turn must end if the CLI can end it.
    StopTurn(&'static str),
    /// The model is given this text with the call's result.
    Tell(String),
}

impl HookReply {
    /// Returns what to print in the hook that the CLI calls `event`, or `None` if there is nothing to print.
    pub fn output(&self, format: &HookFormat, event: &str) -> Option<String> {
        let (template, value) = match self {
            HookReply::Allow(input) | HookReply::AllowWith(input) => (&format.allow, input.to_string()),
            HookReply::Refuse(why) | HookReply::StopTurn(why) => (&format.refuse, why.to_string()),
            HookReply::Tell(text) => (&format.context, text.clone()),
        };
        match template {
            Some(template) => Some(hook_format::fill(template, &value)),
            None => self.to_json(event).map(|json| json.to_string()),
        }
    }

    /// Returns the reply in the format of Claude Code, Codex or Gemini CLI, whichever has a hook called `event`.
    fn to_json(&self, event: &str) -> Option<Value> {
        let mut output = match (self, event) {
            (HookReply::StopTurn(why), _) => {
                let mut refusal = HookReply::Refuse(why).to_json(event)?;
                refusal["continue"] = false.into();
                refusal["stopReason"] = (*why).into();
                return Some(refusal);
            }
            (HookReply::Tell(text), _) => json!({ "additionalContext": text }),
            (HookReply::Refuse(why), BEFORE_TOOL) => {
                return Some(json!({ "decision": "deny", "reason": why }));
            }
            (HookReply::Refuse(why), PERMISSION_REQUEST) => {
                json!({ "decision": { "behavior": "deny", "message": why } })
            }
            (HookReply::Refuse(why), _) => {
                json!({ "permissionDecision": "deny", "permissionDecisionReason": why })
            }
            // Gemini's policy allows a plain command, and its hooks cannot.
            (HookReply::Allow(_), BEFORE_TOOL) => return None,
            (HookReply::Allow(_), PERMISSION_REQUEST) => json!({ "decision": { "behavior": "allow" } }),
            (HookReply::AllowWith(input), BEFORE_TOOL) => json!({ "tool_input": input }),
            // Codex reports an approval that has no input as a failed hook.
            (HookReply::Allow(input) | HookReply::AllowWith(input), _) => {
                json!({ "permissionDecision": "allow", "updatedInput": input })
            }
        };
        output["hookEventName"] = event.into();
        Some(json!({ "hookSpecificOutput": output }))
    }
}
