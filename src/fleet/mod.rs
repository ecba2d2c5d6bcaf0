//! Worker steps on other machines, through NATS JetStream. docs/fleet.md describes the exchange.
//!
//! Only two processes talk to NATS: the town's link, and each host's `gt fleet join`. All else reads the database.

pub mod connection;
pub mod host;
pub mod link;
pub mod roster;
pub mod wire;

use anyhow::Result;

pub fn runtime() -> Result<tokio::runtime::Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}

/// Events and warnings go to stderr. The NATS client's own account of itself would drown them.
pub fn start_logging() {
    use tracing_subscriber::prelude::*;

    let only_ours = tracing_subscriber::filter::Targets::new().with_target("gt", tracing::Level::INFO);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(only_ours).init();
}
