//! The error type for requests to GitHub.

use std::time::Duration;

use crate::text;

/// The way in which a request failed. The variant tells whether a write may have taken effect.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// A rate limit is in force, and no request is sent for this long.
    #[error("GitHub's rate limit is reached, so gt sends it no requests for {}", text::duration_text(*.0))]
    RateLimited(Duration),
    /// GitHub answered with a 3xx or 4xx status, so it did nothing.
    #[error("GitHub answered {status}: {message}")]
    Refused { status: u16, message: String },
    /// GitHub sent no reply, a 5xx status, or a reply that makes no sense. A write may still have taken effect.
    #[error("GitHub {0}")]
    Unclear(String),
}

impl Error {
    /// Whether the token was denied access. A 404 counts, because GitHub uses it to hide what a token may not see.
    pub fn is_lack_of_access(&self) -> bool {
        matches!(self, Error::Refused { status: 401 | 403 | 404, .. })
    }

    /// Whether the error may go away by itself: an outage, a rate limit, or a token that is about to be replaced.
    pub fn is_transient(&self) -> bool {
        matches!(self, Error::Unclear(_) | Error::RateLimited(_) | Error::Refused { status: 401, .. })
    }

    /// Whether GitHub refused with this status and a message that contains `fragment`, which must be in lower case.
    pub fn is_refusal_with(&self, wanted: u16, fragment: &str) -> bool {
        let Error::Refused { status, message } = self else { return false };
        *status == wanted && message.to_lowercase().contains(fragment)
    }
}
