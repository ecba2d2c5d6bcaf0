//! Finding an adopted agent, which is a CLI in a pane of the user's own tmux. Such an agent has no `Run`, so no code
//! that starts or ends a run can reach it.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::cli::Terminal;
use crate::context::Context;
use crate::os::process::ProcessId;
use crate::os::process_list::ProcessInfo;
use crate::os::process_list::ProcessStart;
use crate::os::process_tree::ProcessTree;
use crate::os::tmux::{Pane, PaneListing, Tmux};
use crate::store::Document;
use crate::town::config::AdoptedPane;

/// The pane and the process that were adopted.
#[derive(Serialize, Deserialize)]
pub struct Adoption {
    /// The pane's tmux id, such as `%3`.
    pub pane: String,
    /// The pane's tmux server. Every server numbers its panes from `%0`, so an id alone could later name another pane.
    pub server: ProcessId,
    /// The CLI's process at the time of the adoption.
    pub process: ProcessId,
    /// The runtime of the CLI that was found in the pane. `None` if an older `gt` adopted it.
    #[serde(default)]
    pub runtime: Option<String>,
}

impl Document for Adoption {
    const KIND: &'static str = "adoption";
}

impl Adoption {
    /// Reads the stored adoption. Fails if the config names a pane that has not been adopted yet.
    pub fn of(context: &Context, address: &str, wanted: &AdoptedPane) -> Result<Adoption> {
        let not_adopted =
            || format!("it has not been adopted yet; run `gt agent adopt {address} --pane {}`", wanted.pane);
        context.store.get(address)?.with_context(not_adopted)
    }

    /// Returns the working folder of the adopted process, while that is alive.
    pub fn folder(&self) -> Option<PathBuf> {
        ProcessStart::of(self.process.pid).filter(|_| !self.process.is_gone())?.dir
    }

    /// Finds the adopted pane in `listing`. The error says why the pane is gone.
    pub fn pane_in<'a>(
        &self,
        listing: &'a PaneListing,
        wanted: &AdoptedPane,
    ) -> Result<&'a Pane, &'static str> {
        if self.server.is_gone() {
            return Err("its tmux server has ended");
        }
        let is_adopted_pane = |pane: &&Pane| {
            pane.id == self.pane && pane.id == wanted.pane && pane.server_pid == self.server.pid
        };
        listing.0.iter().find(is_adopted_pane).filter(|pane| !pane.dead).ok_or("its pane is gone")
    }

    /// Returns the process that was adopted, or the same CLI if it was started again in that pane.
    pub fn process_in(&self, pane: &Pane, program: &str, process_tree: &ProcessTree) -> Option<ProcessId> {
        let processes = process_tree.tree(pane.pid?);
        let is_adopted = |process: &&&ProcessInfo| process.id().is_same(self.process);
        let process = processes
            .iter()
            .find(|process| process.runs(program))
            .or_else(|| processes.iter().find(is_adopted))?;
        Some(process.id())
    }
}

/// Returns the adopted agent's pane, whatever runs in it now.
pub fn terminal(context: &Context, address: &str, wanted: &AdoptedPane) -> Result<Terminal> {
    let tmux = Tmux::of_user(wanted.socket.clone().into());
    let pane = Adoption::of(context, address, wanted)?
        .pane_in(&tmux.list()?, wanted)
        .map_err(anyhow::Error::msg)?
        .clone();
    Ok(Terminal { tmux, pane })
}
