//! The mark of a folder that is a fleet's host. It outlasts `gt fleet join`, since the folder has the town's rigs in
//! its config, and a patrol there would otherwise claim the town's issues and merge them.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::{Town, text_file};
use crate::os::disk;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    /// Tells apart two hosts of one name.
    pub id: String,
    pub name: String,
    pub url: String,
}

impl Town {
    pub fn is_host(&self) -> bool {
        self.membership_file().exists()
    }

    pub fn membership(&self) -> Option<Membership> {
        text_file::read_json(&self.membership_file())
    }

    pub fn note_membership(&self, membership: &Membership) -> Result<()> {
        let path = self.membership_file();
        disk::write_durably(&path, &serde_json::to_vec_pretty(membership)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn membership_file(&self) -> PathBuf {
        self.root().join("host.json")
    }
}
