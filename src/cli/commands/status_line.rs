//! `gt tmux`, which the town's tmux server runs for an attached person: for its status line, and for the key that goes
//! to the next agent that needs them.

use anyhow::Result;
use clap::Subcommand;

use crate::address::session_of;
use crate::agent::observe::observer::Observer;
use crate::cli::output;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::os::tmux::NEXT_KEY;
use crate::overview::Overview;
use crate::overview::needs::NeedKind;

/// The most agents that the status line names.
const MOST_NAMED: usize = 3;

/// The subcommands of `gt tmux`. A running server passes them to whichever `gt` is installed, so they must never change.
#[derive(Subcommand)]
pub enum TmuxCommand {
    /// Print which agents need a person, as a tmux format
    StatusLine,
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
        TmuxCommand::StatusLine => output::raw_line(status_line(&waiting)),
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

/// Words the status line as a tmux format. An address has no character that a format would interpret.
fn status_line(waiting: &[Waiting]) -> String {
    if waiting.is_empty() {
        return "No agent needs you |".into();
    }
    let named = waiting.iter().take(MOST_NAMED).map(|it| format!("{} ({})", it.address, it.need));
    let more = (waiting.len() > MOST_NAMED).then(|| format!("{} more", waiting.len() - MOST_NAMED));
    let list = Vec::from_iter(named.chain(more)).join(", ");
    format!("#[reverse,bold] Needs you: {list} #[noreverse,nobold] #{{prefix}} {NEXT_KEY} next |")
}

/// Shows the waiting agent that follows the one in `shown_session`, or says why there is none to show.
fn go_to_next(context: &Context, waiting: &[Waiting], client: &str, shown_session: &str) -> Result<()> {
    let tmux = context.town.tmux();
    let listing = tmux.list()?;
    let shown = waiting.iter().position(|it| session_of(&it.address) == shown_session);
    let (earlier, later) = waiting.split_at(shown.unwrap_or(0));
    let others = Vec::from_iter(later.iter().skip(usize::from(shown.is_some())).chain(earlier));
    let mut sessions = others.iter().map(|it| session_of(&it.address));
    Ok(match (sessions.find(|session| listing.in_session(session).next().is_some()), others.first()) {
        (Some(session), _) => tmux.switch_client(client, &session),
        (None, Some(Waiting { address, .. })) => {
            tmux.tell_client(client, &format!("{address} has no terminal here; see `gt status`"))
        }
        (None, None) => tmux.tell_client(client, "No other agent needs you"),
    }?)
}
