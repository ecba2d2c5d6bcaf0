//! What `gt` can do with a CLI, and why it cannot do the rest. This module does no I/O.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::Runtime;

/// Something that `gt` does with an agent CLI, and that not every CLI allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ability {
    /// Giving the agent its role and any handoff notes.
    Role,
    /// Learning from hooks or a transcript when a turn begins, ends or fails.
    Turns,
    Nudges,
    /// Letting the agent run its `gt` commands without an approval.
    OwnCommands,
    /// Reading and answering approvals and questions.
    Answers,
    /// Recognising a usage limit.
    Limits,
    /// Interrupting a turn that has stalled.
    Interrupts,
    /// Recognising a loop of tool calls.
    Loops,
    Resume,
    Usage,
    Workers,
    Adoption,
    Headless,
    /// Asking the CLI one question, as Boot does.
    Ask,
}

impl fmt::Display for Ability {
    /// Writes the ability's key in a runtime's file.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

impl Runtime {
    /// Returns what `gt` cannot do with this CLI, each with the reason. The file's `[lacks]` gives some, and the others
    /// follow from the tables that it leaves out.
    pub fn lacking(&self) -> BTreeMap<Ability, String> {
        use Ability::*;
        let has_hooks = !self.hooks.is_empty();
        let has_reports = has_hooks || self.transcript.has_rules();
        let gaps = [
            (Role, !has_hooks, "the runtime has no [hooks]"),
            (OwnCommands, !has_hooks, "the runtime has no [hooks]"),
            (Turns, !has_reports, "the runtime has neither [hooks] nor entries in [transcript]"),
            (Loops, !has_reports, "the runtime has neither [hooks] nor entries in [transcript]"),
            (Nudges, self.screen.input_box.is_empty(), "the runtime has no `screen.input_box`"),
            (Adoption, self.screen.input_box.is_empty(), "the runtime has no `screen.input_box`"),
            (Answers, self.screen.question.is_none(), "the runtime has no [screen.question]"),
            (Interrupts, self.input.interrupt.is_empty(), "the runtime has no `input.interrupt`"),
            (Usage, self.usage.is_none(), "the runtime has no [usage]"),
            (Headless, self.headless.is_none(), "the runtime has no `headless`"),
            (Ask, self.ask.is_none(), "the runtime has no [ask]"),
        ];
        let implied =
            gaps.into_iter().filter(|(_, is_gap, _)| *is_gap).map(|(ability, _, why)| (ability, why));
        let implied = implied.chain(self.why_no_resume().map(|why| (Resume, why)));
        implied.map(|(ability, why)| (ability, why.into())).chain(self.lacks.clone()).collect()
    }

    /// Returns the reason why a conversation in a terminal can never be resumed, if there is one.
    pub fn why_no_resume(&self) -> Option<&'static str> {
        if self.resume.is_none() {
            Some("the runtime has no `resume`")
        } else if self.command_line(false, true).is_none() {
            Some("`resume` has no {session}, so it could take over somebody else's conversation")
        } else if !self.reports_sessions() && !self.takes_session_id(false) {
            Some(
                "nothing gives the {session} for `resume`: no hook, no status file, and no {session} in `launch`",
            )
        } else {
            None
        }
    }

    /// Whether the CLI tells `gt` which session it has open.
    pub fn reports_sessions(&self) -> bool {
        !self.hooks.is_empty() || self.status.as_ref().is_some_and(|status| status.session.is_some())
    }
}
