//! The ways in which a request fails.

use std::time::Duration;

use crate::text;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("GitHub's rate limit is reached, and it is not asked for {}", text::span(*.0))]
    RateLimited(Duration),
    /// A 3xx or 4xx, so nothing was done.
    #[error("GitHub answered {status}: {message}")]
    Refused { status: u16, message: String },
    /// No answer, a 5xx or nonsense. A write may have been carried out all the same.
    #[error("GitHub {0}")]
    Unclear(String),
}

impl Error {
    /// GitHub hides what a token may not see behind a 404.
    pub fn is_lack_of_access(&self) -> bool {
        matches!(self, Error::Refused { status: 401 | 403 | 404, .. })
    }

    /// Waiting may mend it: an outage, a limit, or a token that is about to be replaced.
    pub fn may_pass(&self) -> bool {
        matches!(self, Error::Unclear(_) | Error::RateLimited(_) | Error::Refused { status: 401, .. })
    }

    pub fn is(&self, wanted: u16, words: &str) -> bool {
        matches!(self, Error::Refused { status, message } if *status == wanted && message.to_lowercase().contains(words))
    }
}
