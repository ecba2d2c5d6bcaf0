//! The HTTP requests of notifications and heartbeats. Their errors never contain the URL.

use std::io::Read;
use std::time::Duration;

use serde_json::Value;
use ureq::RequestBuilder;
use ureq::http::Response;

use super::error::NotifyError;
use super::secret_url;
use super::services::WebRequest;
use crate::text;

/// The time limit for one try on any channel.
pub const DEADLINE: Duration = Duration::from_secs(10);
/// The most bytes of a reply that are read.
const REPLY_READ: u64 = 16 << 10;
const REPLY_QUOTED: usize = 200;
/// The longest wait that a service can ask for.
const LONGEST_REQUESTED_WAIT: Duration = Duration::from_secs(3600);

/// What a request goes to, which says what reply counts as a success.
#[derive(Clone, Copy, PartialEq)]
pub enum Recipient {
    /// The server may be of any kind. Some redirect once they have taken a request, and some answer with a page.
    Unknown,
    /// The server is a chat service's API, so a redirect or a web page means that the request went elsewhere. Slack,
    /// for one, redirects a mistyped webhook to a page that answers 200.
    Service,
}

pub fn post(request: &WebRequest, recipient: Recipient) -> Result<(), NotifyError> {
    let post = with_login(&request.url, |url| client(recipient).post(url));
    let post = request.headers.iter().fold(post, |post, (name, value)| post.header(*name, value));
    judge(post.send(&request.body), &request.url, recipient)
}

pub fn get(url: &str) -> Result<(), NotifyError> {
    judge(with_login(url, |url| client(Recipient::Unknown).get(url)).call(), url, Recipient::Unknown)
}

/// Begins a request with the login of `url` in a header. The client would send that login without decoding it.
fn with_login<Body>(url: &str, begin: impl FnOnce(&str) -> RequestBuilder<Body>) -> RequestBuilder<Body> {
    let (url, login) = secret_url::split_login(url);
    login.iter().fold(begin(&url), |request, login| request.header("Authorization", format!("Basic {login}")))
}

fn client(recipient: Recipient) -> ureq::Agent {
    #[expect(
        deprecated,
        reason = "ring lacks only post-quantum key exchange, and builds far faster than aws-lc"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let config = ureq::Agent::config_builder().timeout_global(Some(DEADLINE)).http_status_as_error(false);
    if recipient == Recipient::Service { config.max_redirects(0) } else { config }.build().new_agent()
}

/// Turns anything but a successful reply into an error, which quotes the service's own explanation.
fn judge(
    reply: Result<Response<ureq::Body>, ureq::Error>,
    url: &str,
    recipient: Recipient,
) -> Result<(), NotifyError> {
    let unreachable = |error: ureq::Error| {
        let why = secret_url::hide_in(error.to_string().trim_start_matches("io: "), url);
        NotifyError::Failed(format!("could not be reached ({why})"))
    };
    let mut reply = reply.map_err(unreachable)?;
    let mut body = Vec::new();
    // A body that breaks off leaves the status to judge by.
    let _ = reply.body_mut().as_reader().take(REPLY_READ).read_to_end(&mut body);
    let body = String::from_utf8_lossy(&body);
    let fields: Value = serde_json::from_str(&body).unwrap_or_default();
    let is_page = body.trim_start().starts_with('<');
    let went_astray = recipient == Recipient::Service && (is_page || fields["ok"] == false);
    if reply.status().is_success() && !went_astray {
        return Ok(());
    }
    let explained = ["message", "description", "error"].iter().find_map(|key| fields[key].as_str());
    let explained = explained.unwrap_or(if is_page { "a web page" } else { body.trim() });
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
