//! Remembers GitHub's lasting refusals, so that polling spends no quota on them.
//!
//! A refusal has no ETag, so each one counts against the rate limit. Some are the normal answer: a branch has no classic
//! protection, a plan has no rulesets, or a token may not read check runs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::error::Error;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::replies::CachedReply;

/// How long a poll relies on a refusal before it asks again.
const REMEMBERED_FOR: Duration = Duration::from_secs(10 * 60);

/// A refusal, as the body of a cached reply that has no ETag.
#[derive(Serialize, Deserialize)]
struct Refusal {
    status: u16,
    message: String,
    at: Moment,
}

/// Returns what to cache for `error`, if it is a refusal that `route` will go on giving until a setting changes.
pub fn to_cache(route: &str, error: &Error) -> Option<CachedReply> {
    let path = route.split('?').next().unwrap_or_default();
    let is_about_settings =
        path.starts_with("/rules/") || path.ends_with("/protection") || path.ends_with("/permission");
    let is_lasting =
        ["upgrade to github", "not accessible", "must have"].iter().any(|it| error.is_refusal_with(403, it));
    match error {
        Error::Refused { status, message } if is_lasting || (*status == 404 && is_about_settings) => {
            let refusal = Refusal { status: *status, message: message.clone(), at: clock::now() };
            Some(CachedReply {
                etag: String::new(),
                has_next: false,
                body: serde_json::to_string(&refusal).ok()?,
            })
        }
        Error::Refused { .. } | Error::RateLimited(_) | Error::Unclear(_) => None,
    }
}

pub fn is_refusal(cached: &CachedReply) -> bool {
    cached.etag.is_empty()
}

/// Returns the refusal that `cached` holds, unless it is too old.
pub fn recall(cached: &CachedReply) -> Option<Error> {
    let Refusal { status, message, at } =
        serde_json::from_str(&cached.body).ok().filter(|_| is_refusal(cached))?;
    (clock::now().since(at) < REMEMBERED_FOR).then_some(Error::Refused { status, message })
}
