//! `gt`, a watchdog for unattended AI coding agents. docs/architecture.md has the map.

mod agent;
mod board;
mod boot;
mod cli;
mod context;
mod daemon;
mod deacon;
mod doctor;
mod fleet;
mod formula;
mod github;
mod hooks;
mod host;
mod mail;
mod notify;
mod overview;
mod rig;
mod service;
mod store;
mod text;
mod town;

fn main() -> std::process::ExitCode {
    cli::main()
}
