//! The agents of the workers that run on a fleet's hosts, as the page shows them.

use anyhow::Result;
use serde_json::{Value, json};

use super::parts;
use crate::agent::model::lookup;
use crate::agent::observe::observer::Observer;
use crate::context::Context;
use crate::fleet::remote_command::RemoteWorker;
use crate::overview::Tone;
use crate::overview::json::agent_json;
use crate::town::Town;

/// How many hosts are asked at the same time.
const ASKED_AT_ONCE: usize = 32;

/// Describes one agent of this machine. A host sends this to its town.
pub fn view_of_agent(context: &Context, given: &str) -> Result<Value> {
    let observer = Observer::new(context);
    let agent = observer.one_with_screen(&lookup::agent(context, given)?)?;
    let mut status = agent_json(&agent, &context.store.unread_counts()?, &context.store.all()?);
    status["tone"] = json!(Tone::of_agent(&agent));
    Ok(json!({ "agent": status, "screen": parts::screen_of(context, &observer, &agent) }))
}

/// Asks the hosts for their agents, and returns a part named `remote:ADDRESS` for each. A worker is left out while it has
/// no agent, or its host does not answer.
pub fn read_parts(town: &Town) -> Result<parts::Parts> {
    let workers = RemoteWorker::all(&Context::open(town.clone())?)?;
    let read = |worker: &RemoteWorker| {
        let mut view = worker.view(town).ok().filter(|view| view["agent"]["address"] == worker.address)?;
        view["host"] = worker.holder.host.as_str().into();
        Some((format!("remote:{}", worker.address), view))
    };
    let mut parts = parts::Parts::new();
    for batch in workers.chunks(ASKED_AT_ONCE) {
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(batch.iter().map(|worker| scope.spawn(|| read(worker))));
            parts.extend(threads.into_iter().filter_map(|thread| thread.join().ok().flatten()));
        });
    }
    Ok(parts)
}
