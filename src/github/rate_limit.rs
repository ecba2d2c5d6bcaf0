//! Stops requests for as long as GitHub's rate limit demands. The wait is stored, so every process of the town obeys
//! it.

use std::time::Duration;

use chrono::DateTime;
use serde::{Deserialize, Serialize};

use super::client::ApiReply;
use super::{Error, Result};
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::{Document, Store};

/// The first wait when GitHub names no time. It doubles with each further refusal.
const FIRST_WAIT: Duration = Duration::from_secs(60);
/// The longest wait. GitHub's primary quota resets every hour.
const MAX_WAIT: Duration = Duration::from_secs(3600);

/// A period in which no request may be sent. It is stored under `Transport::account`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RateLimitWait {
    since: Moment,
    length: Duration,
}

impl Document for RateLimitWait {
    const KIND: &'static str = "github_silence";
    const IS_REBUILT: bool = true;
}

/// Permission to send one request. `check` grants it only when no rate-limit wait is in force.
pub(super) struct RequestPermit<'a> {
    store: &'a Store,
    account: &'a str,
    /// The previous wait, if it has ended and no request has succeeded since.
    last: Option<RateLimitWait>,
}

/// Permits one request, or fails with the time that is left of the current wait.
pub(super) fn check<'a>(store: &'a Store, account: &'a str) -> Result<RequestPermit<'a>> {
    let last = store.get::<RateLimitWait>(account).ok().flatten();
    let left = |RateLimitWait { since, length }| {
        // GitHub's clock keeps running while this machine sleeps.
        let now = clock::now();
        length.checked_sub(now.since(since) + now.skipped_since(since))
    };
    last.and_then(left)
        .map_or(Ok(RequestPermit { store, account, last }), |left| Err(Error::RateLimited(left)))
}

/// Whether a refusal is due to a rate limit.
pub(super) fn is_rate_limited(reply: &ApiReply, error_message: &str) -> bool {
    reply.status == 429
        || reply.header("retry-after").is_some()
        || reply.header("x-ratelimit-remaining") == Some("0")
        || error_message.to_lowercase().contains("rate limit")
}

impl RequestPermit<'_> {
    /// Stores the wait that `reply` calls for, and returns the error for the caller.
    pub fn start_wait(self, reply: &ApiReply) -> Error {
        let since = clock::now();
        let length = wait_after(reply, self.last.map(|last| last.length), since);
        let _ = self.store.put(self.account, &RateLimitWait { since, length });
        Error::RateLimited(length)
    }

    /// Forgets the previous wait after a successful request, so that the back-off starts over.
    pub fn note_success(self) {
        if self.last.is_some() {
            let _ = self.store.delete::<RateLimitWait>(self.account);
        }
    }
}

/// Returns how long to wait: the time that GitHub names, or else twice the `last` wait, within fixed bounds.
fn wait_after(reply: &ApiReply, last: Option<Duration>, now: Moment) -> Duration {
    let number = |name| reply.header(name)?.trim().parse::<i64>().ok();
    let until_reset = || {
        let github_time = reply.header("date").and_then(|date| DateTime::parse_from_rfc2822(date).ok());
        let now = github_time.map_or(now.wall.timestamp(), |time| time.timestamp());
        (number("x-ratelimit-remaining")? == 0).then_some(number("x-ratelimit-reset")?.saturating_sub(now))
    };
    let requested =
        number("retry-after").or_else(until_reset).map(|seconds| Duration::from_secs(seconds.max(1) as u64));
    requested.unwrap_or(last.map_or(FIRST_WAIT, |last| FIRST_WAIT.max(last * 2))).min(MAX_WAIT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_is_what_github_says_or_else_grows() {
        let wait = |headers: &[(&'static str, &str)], last: Option<u64>| {
            let pairs = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let reply = ApiReply { status: 403, headers: pairs.collect(), body: String::new() };
            wait_after(&reply, last.map(Duration::from_secs), Moment::at(0)).as_secs()
        };
        let spent = ("x-ratelimit-remaining", "0");
        let reset = ("x-ratelimit-reset", "1800000300");
        assert_eq!(wait(&[("retry-after", "7"), spent, reset], None), 7);
        assert_eq!(wait(&[spent, reset], None), 300);
        assert_eq!(wait(&[spent, reset, ("date", "Fri, 15 Jan 2027 08:04:00 GMT")], None), 60);
        assert_eq!(wait(&[("x-ratelimit-remaining", "9"), reset], None), 60);
        assert_eq!([Some(5), Some(60), Some(3000)].map(|last| wait(&[], last)), [60, 120, 3600]);
        assert_eq!(
            ["-5", "9223372036854775807"].map(|after| wait(&[("retry-after", after)], None)),
            [1, 3600]
        );
    }
}
