//! The few keys of a runtime that are needed often, or of every runtime at once. Reading only these spares compiling
//! the runtime's patterns, which is most of the cost of loading it.

use serde::Deserialize;

use super::Runtime;
use super::hook_format::HookFormat;
use super::schema::Home;
use crate::town::Town;

/// A part of a `Runtime`, whose fields have the same meanings.
#[derive(Deserialize)]
pub struct RuntimeOutline {
    #[serde(skip)]
    pub name: String,
    pub program: String,
    pub home: Option<Home>,
    pub shared_processes: Option<String>,
    #[serde(default)]
    pub hook_format: HookFormat,
}

impl RuntimeOutline {
    /// Reads the town's file for this runtime, or the embedded one if there is no such file or it cannot be read.
    pub fn load(town: &Town, name: &str) -> Option<RuntimeOutline> {
        let read = |town| toml::from_str(&Runtime::source(town, name).ok()?.0).ok();
        Some(RuntimeOutline { name: name.into(), ..read(Some(town)).or_else(|| read(None))? })
    }

    /// Returns the outline of each of the town's runtimes that can be read.
    pub fn all(town: &Town) -> impl Iterator<Item = RuntimeOutline> {
        town.runtime_names().into_iter().filter_map(|name| RuntimeOutline::load(town, &name))
    }
}
