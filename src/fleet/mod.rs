//! The fleet: runs workers' steps on other machines, through NATS JetStream. docs/fleet.md describes the protocol.
//!
//! Two kinds of process talk to NATS: the town's link (`link`), and each host's `gt fleet join` (`host`). Everything
//! else reads the database.

mod bundle_store;
pub mod connection;
pub mod host;
pub mod link;
mod refusal;
pub mod remote_command;
pub mod roster;
pub mod wire;
