//! Checking that this machine can run a worker: it has enough memory and disk, and the programs.

use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use bytesize::ByteSize;

use crate::address;
use crate::agent::lifecycle::program;
use crate::agent::model::definition::Definition;
use crate::context::Context;
use crate::os::free_space;
use crate::rig::Rig;
use crate::runtime::Runtime;
use crate::town::Town;

/// Fails if the machine has less free memory or disk space than the rig requires.
pub fn check_free_resources(town: &Town, Rig { settings, .. }: Rig) -> Result<()> {
    let resources = [
        ("memory", free_space::free_memory()?, settings.min_free_memory()),
        ("disk", free_space::free_disk(town.root())?, settings.min_free_disk()),
    ];
    for (what, free, needed) in resources {
        ensure!(
            free >= needed,
            "the machine has {} of {what} free, and a worker needs {}",
            ByteSize(free),
            ByteSize(needed)
        );
    }
    Ok(())
}

/// Fails if the program of the agent, of `setup` or of `verify` cannot be found.
pub fn check_programs(Context { town, config, .. }: &Context, rig: Rig, clone: &Path) -> Result<()> {
    let worker =
        Definition::find(town, config, &address::of_worker(rig.name, 1)).context("it has no worker table")?;
    let command = match worker.driven().filter(|_| worker.command.is_empty()) {
        Some(cli) => vec![Runtime::load_or_embedded(town, &cli.runtime)?.program],
        None => worker.command.clone(),
    };
    let path = worker.search_path(town);
    let own_commands = [&rig.settings.setup, &rig.settings.verify].into_iter().flatten().map(|it| &it.0);
    for command in [&command].into_iter().chain(own_commands) {
        // A program inside the repository is not checked, because it may be newer than the clone's own checkout.
        if !command.first().is_some_and(|program| program.contains('/') && !program.starts_with(['/', '~'])) {
            program::find_program(command, clone, &path)?;
        }
    }
    Ok(())
}
