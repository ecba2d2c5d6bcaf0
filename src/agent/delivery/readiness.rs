//! Whether an agent CLI may be typed to now. Pure.

use crate::agent::evidence::View;
use crate::agent::evidence::activity::Turn;
use crate::agent::screen::Input;
use crate::agent::state::State;

/// How much a message may disturb, in rising order.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Manner {
    WhenIdle,
    /// Also after a turn that failed: whoever sends it may have mended the cause.
    AfterFailure,
    /// Also during a usage limit, and into the CLI's own queue while it works.
    AtOnce,
}

/// Why not, if not. `expected` is what the input box must hold.
pub fn obstacle(view: &View, manner: Manner, expected: &Input) -> Option<String> {
    let (state, activity) = (view.verdict.state, &view.activity);
    let why = match state {
        State::Approval => "it is asking for an approval, which Enter would give",
        State::Dialog => "it is showing a dialog that Enter would answer",
        State::Exited => "its pane shows a shell that would run the text",
        State::Starting => "it is still starting",
        _ if view.screen.is_none() => "it runs headless, with no terminal",
        State::RateLimited if manner < Manner::AtOnce => "it is waiting for a usage limit to end",
        State::Unknown => {
            "its screen is not recognised, and it may be asking a question that Enter would answer"
        }
        _ if *view.input() == Input::Absent => "it shows no input box",
        _ if view.input() != expected => "there is a draft in its input box",
        _ if view.is_busy() && manner < Manner::AtOnce => "it is working",
        // Only a hook can hold back a question until we are done, and only before a tool has begun.
        _ if view.is_busy() && (activity.turn != Turn::Open || !activity.open_calls.is_empty()) => {
            "it is working, and could ask for an approval at any moment"
        }
        _ if state.is_error() && manner < Manner::AfterFailure => "its last turn failed",
        _ => return None,
    };
    Some(why.into())
}
