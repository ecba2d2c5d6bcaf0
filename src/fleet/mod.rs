//! Worker steps on other machines, through NATS JetStream. docs/fleet.md describes the exchange.
//!
//! Only two processes talk to NATS: the town's link, and each host's `gt fleet join`. All else reads the database.

pub mod connection;
pub mod host;
pub mod link;
pub mod roster;
pub mod wire;
