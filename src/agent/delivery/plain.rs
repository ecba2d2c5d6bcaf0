//! Typing into a plain command, after checking that the text would only be read, and not run or taken as an answer.

use anyhow::Result;

use crate::agent::lifecycle::launcher;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock::LockedAgent;
use crate::agent::observe::observer::Observer;
use crate::agent::rules::hazards;
use crate::agent::rules::plan::Presence;
use crate::os::Mode;
use crate::text;

/// The reason given when the command's last line looks like a question.
pub const ASKS_A_QUESTION: &str = "it is showing a question that Enter would answer";

/// The result of an attempt to type into a plain command.
pub enum TypeOutcome {
    Typed,
    /// Typing was unsafe or failed, for this reason.
    NotTyped(String),
}

/// Types `typed` into a plain command's pane and presses Enter, if that is safe.
pub fn type_text(locked: &LockedAgent, typed: &str) -> Result<TypeOutcome> {
    let context = locked.context;
    let address = locked.address;
    let observer = Observer::new(context);
    let snapshot = observer.at(address)?;
    let Some(run) = snapshot.living_run() else {
        return Ok(TypeOutcome::NotTyped(format!("{address} is not running")));
    };
    let pane = match (&snapshot.presence, context.degraded_because()) {
        (_, Some(why)) => return Ok(TypeOutcome::NotTyped(format!("the town is in degraded mode ({why})"))),
        (Presence::Unknown(why), None) => return Ok(TypeOutcome::NotTyped(why.clone())),
        (_, None) if run.location.mode == Mode::Degraded => None,
        (_, None) => observer.pane(run).ok().flatten().filter(|pane| !pane.dead),
    };
    let Some(pane) = pane else { return Ok(TypeOutcome::NotTyped(format!("{address} has no terminal"))) };
    match snapshot.kind() {
        Some(AgentKind::Builtin) => {}
        Some(AgentKind::Cli) | None => {
            return Ok(TypeOutcome::NotTyped(format!("{address} is not a plain command")));
        }
        Some(AgentKind::Plain) => {
            let processes = observer.process_tree()?.processes_of_run(run.location.process.pid, None);
            // Text typed now would wait in the terminal for whichever program the launcher becomes.
            if processes.first().is_none_or(|leader| launcher::is_launcher(leader.words(), &run.id)) {
                return Ok(TypeOutcome::NotTyped(format!("{address} is still starting")));
            }
            if processes.iter().any(|process| {
                hazards::may_run_input(process.words())
                    || process
                        .executable()
                        .is_some_and(|file| hazards::is_renamed_shell(&file, process.words()))
            }) {
                return Ok(TypeOutcome::NotTyped(format!("{address} has a shell that would run the text")));
            }
            let screen = || context.backend(Mode::Normal).output(&run.location);
            if pane.is_mid_line
                && screen()
                    .ok()
                    .is_none_or(|screen| hazards::is_question(&text::last_lines(&screen, 1).concat()))
            {
                return Ok(TypeOutcome::NotTyped(ASKS_A_QUESTION.into()));
            }
        }
    }
    let tmux = context.town.tmux();
    Ok(match tmux.paste(pane, typed).and_then(|()| tmux.press(pane, &["Enter"])) {
        Ok(()) => TypeOutcome::Typed,
        Err(error) => TypeOutcome::NotTyped(error.to_string()),
    })
}
