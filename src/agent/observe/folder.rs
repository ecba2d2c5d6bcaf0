//! Finding the folder and the repository that an agent works in.

use std::path::{Path, PathBuf};

use super::adopted::Adoption;
use crate::agent::model::definition::Definition;
use crate::context::Context;

/// Returns the agent's folder. For an adopted agent, that is wherever its process is.
pub fn working_folder(context: &Context, address: &str) -> Option<PathBuf> {
    let definition = Definition::find(&context.town, &context.config, address)?;
    let adopted_in = || context.store.get::<Adoption>(address).ok()??.folder();
    Some(definition.adopted().and_then(|_| adopted_in()).unwrap_or(definition.dir))
}

/// Returns the top folder of the repository that the agent works in. A repository that merely contains the town or the
/// home folder is not the agent's.
pub fn repository_of(context: &Context, address: &str) -> Option<PathBuf> {
    let dir = working_folder(context, address)?.canonicalize().ok()?;
    let top = dir.ancestors().find(|folder| folder.join(".git").exists())?;
    let home = std::env::home_dir().and_then(|home| home.canonicalize().ok());
    let is_above = |folder: &Path| top != dir && folder.starts_with(top);
    let is_in_town = dir.starts_with(context.town.root()) && is_above(context.town.root());
    (!is_in_town && !home.as_deref().is_some_and(is_above)).then(|| top.into())
}
