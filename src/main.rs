//! `gt`, a watchdog for unattended AI coding agents.
//!
//! docs/architecture.md explains which processes it runs, and docs/glossary.md defines its terms.

mod address;
mod agent;
mod board;
mod boot;
mod cli;
mod conformance;
mod context;
mod daemon;
mod deacon;
mod doctor;
mod fleet;
mod formula;
mod github;
mod hooks;
#[cfg(test)]
mod layout_tests;
mod mail;
mod notify;
mod os;
mod overview;
mod refinery;
mod rig;
mod runtime;
mod service;
mod store;
mod task;
#[cfg(test)]
mod test_size;
mod text;
mod town;
mod usage;
mod witness;
mod worker;

fn main() -> std::process::ExitCode {
    cli::main()
}
