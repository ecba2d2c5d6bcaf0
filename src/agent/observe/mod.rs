//! Reading the live state of agents: their processes, panes, screens and hooks.

pub mod adopted;
pub mod cli;
pub mod observer;
pub mod output;
pub mod snapshot;
mod status_file;
pub mod timeline;
pub mod usage;
