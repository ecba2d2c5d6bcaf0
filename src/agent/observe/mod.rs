//! Reading the live state of agents: their processes, panes, screens and hooks.

pub mod adopted;
pub mod cli;
pub mod cli_process;
pub mod descendants;
pub mod folder;
pub mod observer;
pub mod output;
pub mod reports;
pub mod resources;
pub mod snapshot;
pub mod status_file;
pub mod timeline;
pub mod turns;
