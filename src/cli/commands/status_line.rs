//! `gt tmux`, which the town's tmux server runs for an attached person: for its status line, and for the key that goes
//! to the next agent that needs them.

use anyhow::Result;
use clap::Subcommand;

use super::terminal;
use crate::address::session_of;
use crate::agent::observe::observer::Observer;
use crate::cli::output;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::os::tmux::ViewerKeys;
use crate::overview::Overview;
use crate::overview::needs::NeedKind;

/// The columns around the session's name, and for the numbers of its windows.
const MARGIN: usize = 8;

/// The subcommands of `gt tmux`. A running server passes them to whichever `gt` is installed, so they must never change.
#[derive(Subcommand)]
pub enum TmuxCommand {
    /// Print which agents need a person, as a tmux format
    StatusLine {
        /// The width of the terminal
        width: usize,
        /// The session that the terminal shows, whose name is at the left of the line
        session: String,
    },
    /// Show the next agent that needs a person
    Next {
        /// The tmux client to show it on
        client: String,
        /// The session that the client shows now
        session: String,
    },
}

/// An agent that needs a person.
struct Waiting {
    address: String,
    /// What it needs, in a word or two.
    need: &'static str,
}

pub fn run(command: TmuxCommand, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    let waiting = waiting_agents(&context)?;
    match command {
        TmuxCommand::StatusLine { width, session } => {
            let room = width.saturating_sub(session.len() + MARGIN);
            output::raw_line(status_line(&waiting, &context.town.tmux().viewer_keys()?, room));
        }
        TmuxCommand::Next { client, session } => go_to_next(&context, &waiting, &client, &session)?,
    }
    Ok(())
}

/// Lists the agents that `gt status` shows as needing a person, with the most pressing first.
fn waiting_agents(context: &Context) -> Result<Vec<Waiting>> {
    let overview = Overview::take(context, &Observer::new(context))?;
    let mut waiting = Vec::<Waiting>::new();
    for need in overview.needs() {
        let about = [need.subject, need.related].into_iter().flatten();
        let mut agents = about.filter(|name| overview.agents.iter().any(|agent| agent.address == *name));
        let new = agents.next().filter(|address| waiting.iter().all(|known| known.address != *address));
        waiting.extend(new.map(|address| Waiting { address, need: label(need.kind) }));
    }
    Ok(waiting)
}

fn label(kind: NeedKind) -> &'static str {
    match kind {
        NeedKind::Approval => "approval",
        NeedKind::Dialog => "question",
        NeedKind::Login => "login",
        NeedKind::Held => "crash loop",
        NeedKind::Stuck | NeedKind::WorkerStuck | NeedKind::DeaconHung => "stuck",
        NeedKind::Ended | NeedKind::Deacon => "ended",
        NeedKind::Idle => "idle",
        _ => "alert",
    }
}

/// Words the status line as a tmux format that fits in `room` columns. tmux would cut off its start, so the last names
/// are left out instead, and then the keys.
fn status_line(waiting: &[Waiting], keys: &ViewerKeys, room: usize) -> String {
    let leave = keys.leave.as_ref().map(|leave| format!("| {leave} leaves ")).unwrap_or_default();
    if waiting.is_empty() {
        return format!("No agent needs you {}", leave.replace('#', "##"));
    }
    let naming = |count: usize| {
        let named = waiting.iter().take(count).map(|it| format!("{} ({})", it.address, it.need));
        let more = (waiting.len() > count).then(|| format!("+{}", waiting.len() - count));
        format!(" Needs you: {} ", Vec::from_iter(named.chain(more)).join(", "))
    };
    let next = format!(" {} next ", keys.next);
    let with_all_keys = (1..=waiting.len()).rev().map(|count| (naming(count), format!("{next}{leave}")));
    let mut choices = with_all_keys.chain([(naming(1), next.clone()), (naming(1), String::new())]);
    let (needs, hints) =
        choices.find(|(needs, hints)| needs.len() + hints.len() <= room).unwrap_or((naming(0), next.clone()));
    // An address has no character that a format would interpret, but a key may be `#`.
    format!("#[reverse,bold]{needs}#[noreverse,nobold]{}", hints.replace('#', "##"))
}

/// Shows the waiting agent that follows the one in `shown_session`, or says why there is none to show.
fn go_to_next(context: &Context, waiting: &[Waiting], client: &str, shown_session: &str) -> Result<()> {
    let tmux = context.town.tmux();
    let shown = waiting.iter().position(|it| session_of(&it.address) == shown_session);
    let (earlier, later) = waiting.split_at(shown.unwrap_or(0));
    let others = Vec::from_iter(later.iter().skip(usize::from(shown.is_some())).chain(earlier));
    let mut terminals = others.iter().filter_map(|it| terminal::terminal_of(context, &it.address).ok());
    Ok(match (terminals.find(|terminal| terminal.tmux.is_ours()), others.first()) {
        (Some(terminal), _) => tmux.switch_client(client, &terminal.pane),
        (None, Some(Waiting { address, .. })) => {
            tmux.tell_client(client, &format!("{address} has no terminal here; see `gt status`"))
        }
        (None, None) => tmux.tell_client(client, "No other agent needs you"),
    }?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_narrow_line_keeps_the_most_pressing_agent() {
        let waiting = [("api", "approval"), ("docs", "idle")]
            .map(|(address, need)| Waiting { address: address.into(), need });
        let keys = ViewerKeys { next: "C-b g".into(), leave: Some("C-b d".into()) };
        let cases = [
            (80, "Needs you: api (approval), docs (idle)  C-b g next | C-b d leaves"),
            (60, "Needs you: api (approval), +1  C-b g next | C-b d leaves"),
            (45, "Needs you: api (approval), +1  C-b g next"),
            (35, "Needs you: api (approval), +1"),
            (28, "Needs you: +2  C-b g next"),
        ];
        for (room, expected) in cases {
            let line = status_line(&waiting, &keys, room)
                .replace("#[reverse,bold]", "")
                .replace("#[noreverse,nobold]", "");
            assert_eq!(line.trim(), expected);
        }
    }
}
