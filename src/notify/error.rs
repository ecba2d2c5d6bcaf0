//! The ways in which sending a notification can fail.

use std::time::Duration;

/// Why a notification was not delivered. The text follows the channel's name in a sentence.
#[derive(Debug, thiserror::Error)]
pub enum NotifyError {
    /// The notifier is missing or unusable, so every alert will fail in the same way until somebody fixes it.
    #[error("{0}")]
    NoNotifier(String),
    /// This try failed, but another might succeed.
    #[error("{0}")]
    Failed(String),
    /// The service has asked for no more requests until `wait` has passed.
    #[error("{why}")]
    Busy { why: String, wait: Duration },
}
