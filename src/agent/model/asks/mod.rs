//! The stored record of what an agent CLI's hooks say that it is asking, and of the keys that `gt` has pressed in answer.
//! This module does no I/O.

mod request;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

pub use self::request::{FormQuestion, Request, RequestKind};
use crate::os::moment::Moment;
use crate::store::Document;

/// The most asks, and the most presses, that are kept.
const KEPT: usize = 32;

/// One agent's open asks and latest answers. They are apart from its `Activity`, since a command or an edit can be long.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Asks {
    /// The asks whose tool calls have not been seen to end, the oldest first. A person may have answered some of them
    /// in the terminal, which no hook reports.
    pub open: Vec<Ask>,
    /// The latest keys that `gt` has pressed, the oldest first.
    pub presses: Vec<Press>,
}

impl Document for Asks {
    const KIND: &'static str = "asks";
    const IS_REBUILT: bool = true;
}

/// One time that a CLI has asked for an approval or an answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ask {
    /// When the hook ran, which also tells one ask from another that is the same.
    pub at: DateTime<Utc>,
    pub request: Request,
    /// Whether a subagent asks, whose question can outlast the conversation's turn.
    pub is_of_subagent: bool,
    /// Whether `gt` has pressed a key for it.
    pub is_answered: bool,
}

/// One key that `gt` has pressed to answer a question. It is stored before the key is sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Press {
    /// The id that the question had.
    pub question: String,
    /// The fingerprint from which that id was made.
    pub fingerprint: String,
    pub at: Moment,
    /// The fingerprint of what the screen showed, until the CLI has been seen to take the key.
    pub unconfirmed_on: Option<String>,
}

impl Asks {
    pub fn note_ask(&mut self, request: Request, is_of_subagent: bool, at: DateTime<Utc>) {
        // A form is reported as a tool call, and then again as a request for approval, with or without its content.
        let is_same_form = |last: &Ask| {
            !last.request.form.is_empty() && [&last.request, &Request::default()].contains(&&request)
        };
        if self.open.last().is_some_and(|last| !last.is_answered && is_same_form(last)) {
            return;
        }
        self.open.drain(..self.open.len().saturating_sub(KEPT - 1));
        self.open.push(Ask { at, request, is_of_subagent, is_answered: false });
    }

    /// Forgets the oldest ask about a tool call that has ended.
    pub fn note_end_of_call(&mut self, call: &Request) {
        if let Some(index) = self.open.iter().position(|ask| ask.request.is_about_same_thing(call)) {
            self.open.remove(index);
        }
    }

    /// Forgets the asks that cannot be open any more: those from before the run, and the conversation's own from before
    /// its last turn ended.
    pub fn forget_past(&mut self, run_started: DateTime<Utc>, turn_ended: Option<DateTime<Utc>>) {
        self.open.retain(|ask| ask.at >= run_started && (ask.is_of_subagent || Some(ask.at) > turn_ended));
    }

    /// Records a press, and marks the ask from the time `ask` as answered.
    pub fn note_press(&mut self, press: Press, ask: Option<DateTime<Utc>>) {
        self.open.iter_mut().filter(|open| Some(open.at) == ask).for_each(|open| open.is_answered = true);
        self.presses.drain(..self.presses.len().saturating_sub(KEPT - 1));
        self.presses.push(press);
    }

    /// Takes back the last press, whose key was not sent after all.
    pub fn withdraw_press(&mut self, ask: Option<DateTime<Utc>>) {
        self.open.iter_mut().filter(|open| Some(open.at) == ask).for_each(|open| open.is_answered = false);
        self.presses.pop();
    }
}
