//! A client for GitHub's API. It covers the routes of one repository, and reads the replies into small types of our
//! own.

pub mod actions;
pub mod app;
pub mod checks;
mod client;
pub mod comments;
pub mod connection;
mod error;
mod issue_history;
pub mod issues;
pub mod markdown;
pub mod merge_queue;
pub mod protection;
pub mod pulls;
pub mod rate_limit;
mod refusals;
pub mod repository;
pub mod token;

pub use self::client::GitHub;
pub use self::error::Error;

#[cfg(test)]
pub use self::client::{ApiReply, ApiRequest, Transport};

/// The result of a request to GitHub.
pub type Result<T> = std::result::Result<T, Error>;
