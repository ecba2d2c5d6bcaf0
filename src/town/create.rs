//! Making a new town.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};

use super::{CONFIG_NAME, LAST_GOOD_CONFIG, Town, config, refuse_gas_town};
use crate::os::disk;

/// The town.toml of a new town, which has only commented-out examples.
pub(super) const FIRST_CONFIG: &str = include_str!("first_town.toml");

/// A town, and whether it has only just been made.
pub struct OpenedTown {
    pub town: Town,
    pub is_new: bool,
}

impl Town {
    /// Opens the town, and makes it first if it is not there.
    pub fn create(root: &Path) -> Result<OpenedTown> {
        refuse_gas_town(root)?;
        let config = root.join(CONFIG_NAME);
        // A dangling symbolic link also counts as a config, and must not be replaced.
        let is_new = config.symlink_metadata().is_err();
        let make = || {
            disk::make_folder(root)?;
            // Make the folder private only if it holds nothing else, since it may be shared on purpose. Our own files
            // are private anyway.
            if fs::read_dir(root)?.flatten().all(|entry| entry.file_name() == CONFIG_NAME) {
                fs::set_permissions(root, fs::Permissions::from_mode(0o700))?;
            }
            if !is_new {
                return Ok(());
            }
            // Prefer the last valid config. If the town is running, an empty one would stop every agent.
            let content =
                config::last_good::read(&root.join(LAST_GOOD_CONFIG)).unwrap_or(FIRST_CONFIG.into());
            disk::write_durably(&config, content.as_bytes())
        };
        make().with_context(|| format!("cannot make a town at {}", root.display()))?;
        Ok(OpenedTown { town: Town::open(root)?, is_new })
    }
}
