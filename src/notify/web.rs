//! The HTTP requests of notifications and heartbeats. Their errors never contain the URL.

use std::time::Duration;

use serde_json::Value;
use ureq::http::Response;

use super::error::NotifyError;
use super::secret_url;
use super::services::WebRequest;
use crate::text;

/// The time limit for one try on any channel.
pub const DEADLINE: Duration = Duration::from_secs(10);
/// The most bytes of a refusal that are read.
const REPLY_READ: u64 = 16 << 10;
const REPLY_QUOTED: usize = 200;
/// The longest wait that a service can ask for.
const LONGEST_REQUESTED_WAIT: Duration = Duration::from_secs(3600);

/// What to do about a reply that redirects.
#[derive(Clone, Copy, PartialEq)]
pub enum Redirects {
    Follow,
    /// The request has failed. Slack, for one, redirects a mistyped webhook to a page that answers 200.
    Refuse,
}

pub fn post(request: &WebRequest, redirects: Redirects) -> Result<(), NotifyError> {
    let post = client(redirects).post(&request.url);
    let post = request.headers.iter().fold(post, |post, (name, value)| post.header(*name, value));
    judge(post.send(&request.body), &request.url)
}

pub fn get(url: &str) -> Result<(), NotifyError> {
    judge(client(Redirects::Follow).get(url).call(), url)
}

fn client(redirects: Redirects) -> ureq::Agent {
    #[expect(
        deprecated,
        reason = "ring lacks only post-quantum key exchange, and builds far faster than aws-lc"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let config = ureq::Agent::config_builder().timeout_global(Some(DEADLINE)).http_status_as_error(false);
    if redirects == Redirects::Refuse { config.max_redirects(0) } else { config }.build().new_agent()
}

/// Turns anything but a successful reply into an error, which quotes the service's own explanation.
fn judge(reply: Result<Response<ureq::Body>, ureq::Error>, url: &str) -> Result<(), NotifyError> {
    let unreachable = |error: ureq::Error| {
        let why = secret_url::hide_in(error.to_string().trim_start_matches("io: "), url);
        NotifyError::Failed(format!("could not be reached ({why})"))
    };
    let mut reply = reply.map_err(unreachable)?;
    if reply.status().is_success() {
        return Ok(());
    }
    let body = reply.body_mut().with_config().limit(REPLY_READ).read_to_string().unwrap_or_default();
    let fields: Value = serde_json::from_str(&body).unwrap_or_default();
    let explained = ["message", "description", "error"].iter().find_map(|key| fields[key].as_str());
    let explained = explained.unwrap_or(if body.trim_start().starts_with('<') { "" } else { body.trim() });
    let explained = text::shorten(&text::one_line(&secret_url::hide_in(explained, url)), REPLY_QUOTED);
    let why = format!("answered {}: {explained}", reply.status()).trim_end_matches([':', ' ']).to_owned();
    let header = reply.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
    // Discord and Telegram give the wait in their replies' JSON.
    let seconds = fields["retry_after"].as_f64().or(fields["parameters"]["retry_after"].as_f64()).or(header);
    Err(match seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()) {
        Some(wait) => NotifyError::Busy { why, wait: wait.min(LONGEST_REQUESTED_WAIT) },
        None => NotifyError::Failed(why),
    })
}
