//! Typing into a plain command, after checking that the text would only be read.

use anyhow::Result;

use crate::agent::lifecycle::launcher;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock::LockedAgent;
use crate::agent::observe::observer::Observer;
use crate::agent::rules::hazards;
use crate::agent::rules::plan::Presence;
use crate::os::Mode;
use crate::text;

pub const ASKS_A_QUESTION: &str = "it is showing a question that Enter would answer";

/// To a plain command. `Some` says what stood in the way.
pub fn type_text(locked: &LockedAgent, typed: &str) -> Result<Option<String>> {
    let context = locked.context;
    let address = locked.address;
    let observer = Observer::new(context);
    let snapshot = observer.at(address)?;
    let Some(run) = snapshot.living_run() else { return Ok(Some(format!("{address} is not running"))) };
    let pane = match (&snapshot.presence, context.degraded_because()) {
        (_, Some(why)) => return Ok(Some(format!("the town is in degraded mode ({why})"))),
        (Presence::Unknown(why), None) => return Ok(Some(why.clone())),
        (_, None) if run.location.mode == Mode::Degraded => None,
        (_, None) => observer.pane(run).ok().flatten().filter(|pane| !pane.dead),
    };
    let Some(pane) = pane else { return Ok(Some(format!("{address} has no terminal"))) };
    match snapshot.kind() {
        Some(AgentKind::Builtin) => {}
        Some(AgentKind::Cli) | None => {
            return Ok(Some(format!("{address} is no plain command")));
        }
        Some(AgentKind::Plain) => {
            let members = observer.process_tree()?.family(run.location.process.pid, None);
            // What is typed now would wait in the terminal for whatever program the launcher becomes.
            if members.first().is_some_and(|leader| launcher::is_launcher(leader.words(), &run.id)) {
                return Ok(Some(format!("{address} is still starting")));
            }
            if members.iter().any(|member| {
                hazards::may_run_input(member.words())
                    || member
                        .executable()
                        .is_some_and(|file| hazards::is_renamed_shell(&file, member.words()))
            }) {
                return Ok(Some(format!("{address} has a shell that would run the text")));
            }
            let screen = || context.backend(Mode::Normal).output(&run.location);
            if pane.is_mid_line
                && screen()
                    .ok()
                    .is_none_or(|screen| hazards::is_question(&text::last_lines(&screen, 1).concat()))
            {
                return Ok(Some(ASKS_A_QUESTION.into()));
            }
        }
    }
    let tmux = context.town.tmux();
    Ok(tmux
        .paste(pane, typed)
        .and_then(|()| tmux.press(pane, &["Enter"]))
        .err()
        .map(|error| error.to_string()))
}
