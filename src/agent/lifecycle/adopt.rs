//! Adopting an agent CLI that already runs in the user's own tmux.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};

use crate::agent::model::pane_claim;
use crate::agent::observe::adopted::Adoption;
use crate::agent::rules::hazards;
use crate::context::Context;
use crate::os::process::ProcessId;
use crate::os::process_tree::ProcessTree;
use crate::os::tmux::{Pane, Tmux};
use crate::runtime::Runtime;
use crate::town::Town;
use crate::town::config::edit::{self, NewAgent};
use crate::town::config::{AdoptedPane, Config};

/// The socket of the tmux server that a bare `tmux` command would use.
pub fn default_socket() -> PathBuf {
    let inside = std::env::var("TMUX").ok().and_then(|tmux| Some(tmux.rsplitn(3, ',').nth(2)?.to_owned()));
    inside.map(PathBuf::from).unwrap_or_else(|| {
        let folder =
            std::env::var_os("TMUX_TMPDIR").filter(|folder| !folder.is_empty()).unwrap_or("/tmp".into());
        PathBuf::from(folder).join(format!("tmux-{}/default", nix::unistd::getuid()))
    })
}

/// Adopts the agent CLI in the pane `wanted` as the agent `name`, and adds it to `town.toml`. Returns the name of its
/// runtime, which is detected from the pane's processes unless `runtime` gives it.
pub fn adopt(context: &Context, name: &str, wanted: AdoptedPane, runtime: Option<String>) -> Result<String> {
    let town = &context.town;
    let AdoptedPane { socket, pane: id } = &wanted;
    let listing =
        Tmux::of_user(socket.into()).list().with_context(|| format!("cannot list the panes of {socket}"))?;
    let Some(pane) = listing.0.iter().find(|pane| pane.id == *id && !pane.dead) else {
        let known = Vec::from_iter(listing.0.iter().map(|pane| format!("{} (in {})", pane.id, pane.session)));
        match known[..] {
            [] => bail!("no tmux server has panes at {socket}; name its socket with --socket"),
            _ => bail!("there is no pane {id} at {socket}; its panes are {}", known.join(", ")),
        }
    };
    let server = ProcessId::of(pane.server_pid).context("its tmux server has just ended")?;
    check_unclaimed(context, name, socket.as_ref(), pane, server)?;

    let process_tree = ProcessTree::read()?;
    let processes = process_tree.tree(pane.pid.unwrap_or_default());
    let names = runtime.clone().map_or_else(|| town.runtime_names(), |name| vec![name]);
    let runtimes = names.iter().map(|name| Runtime::load(Some(town), name)).collect::<Result<Vec<_>>>()?;
    let recognised = processes
        .iter()
        .find_map(|info| Some((info, runtimes.iter().find(|it| info.runs(&it.program))?.name.clone())));
    let under_another_name = || processes.iter().find(|info| !hazards::is_shell(info.words())).zip(runtime);
    let Some((info, runtime)) = recognised.or_else(under_another_name) else {
        bail!("no agent CLI runs in pane {id}; start one there, or name its runtime with --runtime");
    };
    let process = info.id();

    let adoption = Adoption { pane: id.clone(), server, process, runtime: Some(runtime.clone()) };
    let agent =
        NewAgent { runtime: Some(runtime.clone()), adopt: Some(wanted.clone()), ..NewAgent::default() };
    pane_claim::claim(town, name, server, &wanted, || edit::add_agent(town, name, agent, |_| Ok(())))?;
    context.store.durably(|| {
        context.store.put(name, &adoption)?;
        context.store.record(
            "agent.adopted",
            Some(name),
            &format!("{runtime} in pane {}, as pid {}", adoption.pane, process.pid),
        )
    })?;
    context.town.deacon_pipe().wake_for(name);
    Ok(runtime)
}

/// Claims each adopted pane again, unless another town has it. A cleaner of /tmp may have removed the claim.
pub fn renew_claims(context: &Context) -> Result<()> {
    for (name, adoption) in context.store.all::<Adoption>()? {
        let wanted = context.config.agents.get(&name).and_then(|agent| agent.adopt.as_ref());
        if let Some(wanted) = wanted.filter(|it| it.pane == adoption.pane && !adoption.server.is_gone()) {
            // The agent's state shows a refusal.
            let _ = pane_claim::claim(&context.town, &name, adoption.server, wanted, || Ok(()));
        }
    }
    Ok(())
}

/// Fails if the pane is already watched. Two agents with the same pane would type into it at the same time.
fn check_unclaimed(
    context: &Context,
    name: &str,
    socket: &Path,
    pane: &Pane,
    server: ProcessId,
) -> Result<()> {
    if context.town.tmux().server() == Some(server) {
        bail!("that pane is in the town's own tmux server, whose agents are watched already");
    }
    let folder = socket.canonicalize().ok().and_then(|socket| Some(socket.parent()?.to_owned()));
    if folder.is_some() && folder == Town::shared_folder().canonicalize().ok() {
        bail!("that pane is in another town's own tmux server, whose agents are watched already");
    }
    let config = Config::read(&context.town)?;
    for (other, adoption) in context.store.all::<Adoption>()? {
        let is_current = config.agents.get(&other).is_some_and(|agent| agent.adopt.is_some());
        if other != name && is_current && (adoption.server, &adoption.pane) == (server, &pane.id) {
            bail!("pane {} is adopted already, as {other}", pane.id);
        }
    }
    Ok(())
}
