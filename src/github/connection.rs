//! The real `Transport`: the octocrab HTTP client, with timeouts.
//!
//! octocrab is built without its `retry` feature, which would repeat a write.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use http::header::{ACCEPT, IF_NONE_MATCH};
use http_body_util::{BodyExt, Limited};
use octocrab::Octocrab;
use tokio::runtime::Runtime;

use super::client::{ApiReply, ApiRequest, GRAPHQL_PATH, Transport};
use super::token::Token;
use crate::text;

/// The time limit for one request. GitHub itself gives up on a request after 10 s.
const DEADLINE: Duration = Duration::from_secs(15);
const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: usize = 32 << 20;
/// The pause between two writes. GitHub asks for it, and may otherwise apply its secondary rate limit.
const PAUSE_BETWEEN_WRITES: Duration = Duration::from_secs(1);

/// An HTTP connection to GitHub. Use it for one burst of requests and then drop it, because between requests nothing
/// notices that the server has closed the connection.
pub struct HttpTransport {
    octocrab: Octocrab,
    /// The async runtime on which requests run. It is `None` only during `drop`.
    runtime: Option<Runtime>,
    /// The path of `api_url`, which is `/api/v3` on Enterprise Server and empty on github.com.
    prefix: String,
    token: Option<Token>,
    /// A fingerprint of the API's URL and the token; see `Transport::account`.
    account: String,
    last_write: Cell<Option<Instant>>,
}

impl HttpTransport {
    /// Prepares the client. No request is sent yet.
    pub fn open(api_url: &str, token: Option<Token>) -> Result<HttpTransport> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let address: http::Uri = api_url.parse().map_err(|_| anyhow!("api_url is not an address"))?;
        let prefix = address.path().trim_end_matches('/').to_owned();
        let mut builder = Octocrab::builder()
            .set_connect_timeout(Some(CONNECT_DEADLINE))
            .base_uri(api_url.trim_end_matches('/').strip_suffix(&prefix).unwrap_or(api_url))
            .map_err(|_| anyhow!("api_url is not an address"))?;
        if let Some(token) = &token {
            builder = builder.personal_token(token.for_header()?);
        }
        let octocrab = runtime.block_on(async { builder.build() });
        let octocrab =
            octocrab.map_err(|error| anyhow!(root_cause(&error))).context("cannot set up HTTPS")?;
        let account = text::fingerprint(&format!("{api_url} {}", token.as_ref().map_or("", Token::reveal)));
        Ok(HttpTransport {
            octocrab,
            runtime: Some(runtime),
            prefix,
            token,
            account,
            last_write: Cell::new(None),
        })
    }

    async fn exchange(
        &self,
        request: &ApiRequest<'_>,
    ) -> Result<ApiReply, Box<dyn std::error::Error + Send + Sync>> {
        // Enterprise Server has GraphQL at `/api/graphql`, beside the REST API.
        let prefix =
            if request.path == GRAPHQL_PATH { self.prefix.trim_end_matches("/v3") } else { &self.prefix };
        let mut head =
            http::Request::builder().method(&request.method).uri(format!("{prefix}{}", request.path));
        head = head.header(ACCEPT, "application/vnd.github+json");
        if let Some(etag) = request.etag {
            head = head.header(IF_NONE_MATCH, etag);
        }
        let (head, body) =
            self.octocrab.execute(self.octocrab.build_request(head, request.body)?).await?.into_parts();
        let bytes = Limited::new(body, MAX_REPLY_BYTES).collect().await?.to_bytes();
        let mut body = String::from_utf8_lossy(&bytes).into_owned();
        // A proxy's error page may quote the request, and error messages are stored as events.
        if let Some(token) = self.token.as_ref().filter(|_| !head.status.is_success()) {
            body = body.replace(token.reveal(), "[token]");
        }
        Ok(ApiReply { status: head.status.as_u16(), headers: head.headers, body })
    }
}

impl Transport for HttpTransport {
    fn send(&self, request: &ApiRequest) -> Result<ApiReply, String> {
        if request.body.is_some() && request.path != GRAPHQL_PATH {
            let since_last = self.last_write.get().map_or(PAUSE_BETWEEN_WRITES, |last| last.elapsed());
            std::thread::sleep(PAUSE_BETWEEN_WRITES.saturating_sub(since_last));
            self.last_write.set(Some(Instant::now()));
        }
        let exchange = async { tokio::time::timeout(DEADLINE, self.exchange(request)).await };
        match self.runtime.as_ref().map(|runtime| runtime.block_on(exchange)) {
            Some(Ok(Ok(reply))) => Ok(reply),
            Some(Ok(Err(error))) => Err(format!("cannot be reached: {}", root_cause(&*error))),
            Some(Err(_)) | None => Err(format!("did not answer within {}", text::duration_text(DEADLINE))),
        }
    }

    fn account(&self) -> &str {
        &self.account
    }
}

/// Shuts the runtime down in the background. A plain drop would wait for a DNS lookup that hangs.
impl Drop for HttpTransport {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Returns the first line of the innermost error. octocrab's own messages end in a backtrace.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    root.to_string().lines().next().unwrap_or_default().to_owned()
}
