//! Which town has adopted a pane. Two towns that watched one pane would type into it at the same time.
//!
//! A claim is a file in the folder that all of one user's towns share, because `gt` changes nothing in the user's own
//! tmux. It counts only while its town's config still names the pane.

use std::path::PathBuf;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use crate::os::disk;
use crate::os::process::ProcessId;
use crate::town::config::{AdoptedPane, Config};
use crate::town::{Town, text_file};

/// One town's claim on one pane.
#[derive(Serialize, Deserialize)]
struct PaneClaim {
    town: PathBuf,
    agent: String,
    /// The socket of the pane's server, as that town's config spells it.
    socket: String,
}

/// Fails if a town other than `town` has adopted this pane of `server`.
pub fn check_no_other_town(town: &Town, server: ProcessId, pane: &str) -> Result<()> {
    let claim =
        text_file::read_json::<PaneClaim>(&claim_file(server, pane)).filter(|it| it.town != town.root());
    let Some(PaneClaim { town: other, agent, socket }) = claim else { return Ok(()) };
    let claimed = AdoptedPane { socket, pane: pane.into() };
    let config = Town::open(&other).and_then(|other| Config::read_or_last_good(&other));
    if config.is_ok_and(|config| config.agents.get(&agent).is_some_and(|it| it.adopt == Some(claimed))) {
        let other = other.display();
        bail!(
            "pane {pane} is adopted by the town {other}; `gt --town {other} agent remove {agent}` frees it"
        );
    }
    Ok(())
}

/// Claims the pane for `agent`, and then runs `adopt`, which must put the pane in the config. No other town can claim
/// a pane in between.
pub fn claim(
    town: &Town,
    agent: &str,
    server: ProcessId,
    wanted: &AdoptedPane,
    adopt: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let file = claim_file(server, &wanted.pane);
    disk::make_private_parent(&Town::shared_folder().join("panes"))?;
    let _one_at_a_time = Town::lock_shared_folder()?;
    check_no_other_town(town, server, &wanted.pane)?;
    let claim = PaneClaim { town: town.root().into(), agent: agent.into(), socket: wanted.socket.clone() };
    text_file::write_json(&file, &claim).and_then(|()| adopt())
}

fn claim_file(server: ProcessId, pane: &str) -> PathBuf {
    let name = format!("{}-{}-{}.json", server.pid, server.start, pane.replace('/', ""));
    Town::shared_folder().join("panes").join(name)
}
