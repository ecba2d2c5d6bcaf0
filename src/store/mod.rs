//! The town's SQLite database. All of `gt`'s SQL is in this module and its submodules.

pub mod backups;
mod connection;
pub mod deliveries;
mod documents;
pub mod escalations;
pub mod events;
pub mod mail;
mod open;
pub mod replies;
mod retention;
pub mod samples;
mod schema;
pub mod spans;
pub mod spend;
pub mod tasks;
pub mod usage;
pub mod usage_files;
pub mod workers;
mod write_outcome;

pub use self::connection::Store;
pub use self::documents::{Document, RawDocument, Unreadable};
pub use self::write_outcome::WriteOutcome;
