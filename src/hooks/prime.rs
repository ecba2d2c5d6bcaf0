//! The briefing that an agent is given when its conversation starts: its role, and any handoff notes from its last run.

use std::io::Write;

use anyhow::Result;

use crate::agent::model::caller::Caller;
use crate::agent::model::definition::Definition;
use crate::agent::model::record::Run;
use crate::context::Context;
use crate::deacon::standing_orders;
use crate::deacon::steps::PatrolStep;
use crate::formula::Formula;
use crate::mail::inject::{self, InjectOptions, Injected};
use crate::os::Mode;
use crate::runtime::Runtime;
use crate::runtime::role::Role;
use crate::store::tasks::{Task, TaskStatus};

/// What to include in a briefing, besides any waiting handoff.
pub struct Briefing {
    /// The role prompt, if the agent is to be given it.
    pub role: Option<String>,
    /// Whether to list the agent's unread mail.
    pub lists_mail: bool,
    /// The most characters that may be printed. A handoff that does not fit is left for the next hook.
    pub room: Option<usize>,
}

/// Builds the prompt that tells an agent its role, with the patrol's steps for the Deacon, any instructions from
/// the agent's runtime, its current task, and the overseer's standing orders.
pub fn role_prompt(context: &Context, address: &str) -> Result<String> {
    let town = &context.town;
    let role = Role::of(address);
    let rig = address.split_once('/').map_or("", |(rig, _)| rig);
    let mut parts = vec![town.prompt(role.name()).replace("{address}", address).replace("{rig}", rig)];
    if role == Role::Deacon {
        let (formula, _) = Formula::<PatrolStep>::load_or_embedded(town)?;
        let steps = formula.steps.iter().map(|step| format!("\n- {}: {}", step.id, step.title));
        parts.push(format!("Each cycle runs the formula {}:{}", formula.formula, String::from_iter(steps)));
    }
    if let Some(Definition { cli: Some(cli), dir_is_ours, .. }) = Definition::of_run(context, address)?
        && let Ok(runtime) = Runtime::load_or_embedded(town, &cli.runtime)
    {
        parts.extend(
            runtime
                .setups(role, dir_is_ours, cli.trust_folder)
                .into_iter()
                .filter_map(|setup| setup.instructions.clone()),
        );
    }
    let given = context.store.open_tasks(address)?.into_iter().find(|task| task.attempt.is_some());
    parts.extend(given.and_then(|task| task_note(&task)));
    parts.extend(standing_orders::for_prompt(context, address)?);
    Ok(Vec::from_iter(parts.iter().map(|part| part.trim())).join("\n\n") + "\n")
}

/// Returns what an agent that starts must know about the task that it was given last.
fn task_note(task @ Task { id, .. }: &Task) -> Option<String> {
    match task.status {
        TaskStatus::Cancelled => Some(format!("Task {id} has been cancelled. Do not go on with it, whatever else you are told.")),
        _ => task.is_in_progress().then(|| {
            format!("You are working on task {id}. If it is not in this conversation, read it with `gt task show {id}`.")
        }),
    }
}

/// Writes the briefing to `out`, and returns the handoffs and nudges that it included.
pub fn brief(
    context: &Context,
    caller: &Caller,
    run: Option<&Run>,
    briefing: Briefing,
    out: &mut impl Write,
) -> Result<Injected> {
    let role = briefing.role.unwrap_or_default();
    out.write_all(role.as_bytes())?;
    let is_headless = run.is_some_and(|run| run.location.mode == Mode::Degraded);
    let options = InjectOptions {
        lists_mail: briefing.lists_mail,
        // A headless agent has no terminal that nudges could be typed into.
        delivers_nudges: is_headless && briefing.lists_mail,
        max_length: briefing.room.map(|room| room.saturating_sub(role.encode_utf16().count())),
    };
    inject::inject(context, &caller.address, caller.run.as_ref().map(|run| run.as_str()), options, out)
}
