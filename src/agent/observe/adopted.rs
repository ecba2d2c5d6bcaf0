//! An adopted agent: a CLI in a pane of the user's own tmux. It has no run of ours, so no code that
//! starts or ends a run can reach it.

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::cli::Terminal;
use crate::context::Context;
use crate::os::process::ProcessId;
use crate::os::process_list::ProcessInfo;
use crate::os::process_tree::ProcessTree;
use crate::os::tmux::{Pane, PaneListing, Tmux};
use crate::store::Document;
use crate::town::config::AdoptedPane;

/// Every tmux server counts its panes from %0, so an id alone could come to name anything.
#[derive(Serialize, Deserialize)]
pub struct Adoption {
    pub pane: String,
    pub server: ProcessId,
    pub process: ProcessId,
    /// The CLI that was found there. `None` if an older `gt` adopted it.
    #[serde(default)]
    pub runtime: Option<String>,
}

impl Document for Adoption {
    const KIND: &'static str = "adoption";
}

impl Adoption {
    pub fn of(context: &Context, address: &str, wanted: &AdoptedPane) -> Result<Adoption> {
        let way_out =
            || format!("it has not been adopted yet; run `gt agent adopt {address} --pane {}`", wanted.pane);
        context.store.get(address)?.with_context(way_out)
    }

    /// The error says why it is gone.
    pub fn pane_in<'a>(
        &self,
        listing: &'a PaneListing,
        wanted: &AdoptedPane,
    ) -> Result<&'a Pane, &'static str> {
        if self.server.is_gone() {
            return Err("its tmux server has ended");
        }
        let is_it = |pane: &&Pane| {
            pane.id == self.pane && pane.id == wanted.pane && pane.server_pid == self.server.pid
        };
        listing.0.iter().find(is_it).filter(|pane| !pane.dead).ok_or("its pane is gone")
    }

    /// The process that was adopted, or the same CLI started again in that pane.
    pub fn process_in(&self, pane: &Pane, program: &str, process_tree: &ProcessTree) -> Option<ProcessId> {
        let members = process_tree.tree(pane.pid?);
        let is_adopted = |member: &&&ProcessInfo| member.id().is_same(self.process);
        let member =
            members.iter().find(|member| member.runs(program)).or_else(|| members.iter().find(is_adopted))?;
        Some(member.id())
    }
}

/// Its pane, whatever runs there now.
pub fn terminal(context: &Context, address: &str, wanted: &AdoptedPane) -> Result<Terminal> {
    let tmux = Tmux::of_user(wanted.socket.clone().into());
    let pane = Adoption::of(context, address, wanted)?
        .pane_in(&tmux.list()?, wanted)
        .map_err(anyhow::Error::msg)?
        .clone();
    Ok(Terminal { tmux, pane })
}
