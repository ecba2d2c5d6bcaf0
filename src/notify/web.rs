//! The HTTP requests of notifications and heartbeats. Their errors never contain the URL.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};
use reqwest::redirect::Policy;
use serde_json::Value;

use super::error::NotifyError;
use super::secret_url;
use super::services::WebRequest;
use crate::os::http::{RequestRunner, client_builder, describe_failure};
use crate::text;

/// The time limit for one try on any channel.
pub const DEADLINE: Duration = Duration::from_secs(10);
/// The most bytes of a reply that are read.
const REPLY_READ: usize = 16 << 10;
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

/// A server's reply, with the start of its body.
struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
}

pub fn post(request: &WebRequest, recipient: Recipient) -> Result<(), NotifyError> {
    judge(send(Method::POST, &request.url, Some(request), recipient), &request.url, recipient)
}

pub fn get(url: &str) -> Result<(), NotifyError> {
    judge(send(Method::GET, url, None, Recipient::Unknown), url, Recipient::Unknown)
}

fn send(
    method: Method,
    url: &str,
    content: Option<&WebRequest>,
    recipient: Recipient,
) -> anyhow::Result<Reply> {
    let redirects = if recipient == Recipient::Service { Policy::none() } else { Policy::default() };
    // A redirect's `Referer` would pass the secret URL on to another server.
    let client = client_builder()?.timeout(DEADLINE).redirect(redirects).referer(false).user_agent("gt");
    let (url, login) = secret_url::split_login(url);
    RequestRunner::new()?.block_on(async {
        let mut request = client.build()?.request(method, url);
        if let Some(login) = login {
            request = request.header("Authorization", format!("Basic {login}"));
        }
        if let Some(WebRequest { headers, body, .. }) = content {
            request =
                headers.iter().fold(request, |it, (name, value)| it.header(*name, value)).body(body.clone());
        }
        let mut reply = request.send().await?;
        let mut body = Vec::new();
        // A body that breaks off leaves the status to judge by.
        while body.len() < REPLY_READ
            && let Ok(Some(chunk)) = reply.chunk().await
        {
            body.extend_from_slice(&chunk);
        }
        Ok(Reply { status: reply.status(), headers: reply.headers().clone(), body })
    })
}

/// Turns anything but a successful reply into an error, which quotes the service's own explanation.
fn judge(reply: anyhow::Result<Reply>, url: &str, recipient: Recipient) -> Result<(), NotifyError> {
    let reply = reply.map_err(|error| {
        let why = secret_url::hide_in(&describe_failure(error.as_ref()), url);
        NotifyError::Failed(format!("could not be reached ({why})"))
    })?;
    let body = String::from_utf8_lossy(&reply.body);
    let fields: Value = serde_json::from_str(&body).unwrap_or_default();
    let is_page = body.trim_start().starts_with('<');
    let went_astray = recipient == Recipient::Service && (is_page || fields["ok"] == false);
    if reply.status.is_success() && !went_astray {
        return Ok(());
    }
    let explained = ["message", "description", "error"].iter().find_map(|key| fields[key].as_str());
    let explained = explained.unwrap_or(if is_page { "a web page" } else { body.trim() });
    let explained = text::shorten(&text::one_line(&secret_url::hide_in(explained, url)), REPLY_QUOTED);
    let why = format!("answered {}: {explained}", reply.status).trim_end_matches([':', ' ']).to_owned();
    let header = reply.headers.get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
    // Discord and Telegram give the wait in their replies' JSON.
    let seconds = fields["retry_after"].as_f64().or(fields["parameters"]["retry_after"].as_f64()).or(header);
    Err(match seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()) {
        Some(wait) => NotifyError::Busy { why, wait: wait.min(LONGEST_REQUESTED_WAIT) },
        None => NotifyError::Failed(why),
    })
}
