//! The file `host.json`, which marks a town's folder as a host in another town's fleet.
//!
//! The file stays after `gt fleet join` exits. The host's config has the main town's rigs, so without the file a patrol
//! here would claim that town's issues and merge them.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::{Town, text_file};
use crate::os::disk;

/// A host's identity in a fleet.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    /// A unique id, which tells apart two hosts with the same name.
    pub id: String,
    /// The name under which the town lists this host.
    pub name: String,
    /// The URL of the fleet's NATS server.
    pub url: String,
}

impl Town {
    /// Whether this folder is a fleet's host, and not a town in its own right.
    pub fn is_host(&self) -> bool {
        self.membership_file().exists()
    }

    pub fn membership(&self) -> Option<Membership> {
        text_file::read_json(&self.membership_file())
    }

    /// Writes `host.json`, which marks this folder as a host.
    pub fn save_membership(&self, membership: &Membership) -> Result<()> {
        let path = self.membership_file();
        disk::write_durably(&path, &serde_json::to_vec_pretty(membership)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn membership_file(&self) -> PathBuf {
        self.root().join("host.json")
    }
}
