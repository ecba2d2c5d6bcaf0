//! `gt`, a watchdog for unattended AI coding agents. docs/architecture.md has the map.

mod agent;
mod boot;
mod cli;
mod context;
mod daemon;
mod deacon;
mod formula;
mod github;
mod hooks;
mod host;
mod mail;
mod notify;
mod rig;
mod store;
mod text;
mod town;

fn main() -> std::process::ExitCode {
    cli::main()
}
