//! The real `Transport`: the octocrab HTTP client, with timeouts.
//!
//! octocrab is built without its `retry` feature, which would repeat a write.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use http::header::{ACCEPT, IF_NONE_MATCH};
use http_body_util::{BodyExt, Limited};
use octocrab::Octocrab;

use super::client::{ApiReply, ApiRequest, GRAPHQL_PATH, Transport};
use super::token::Token;
use crate::os::http::{RequestRunner, client_builder, describe_failure};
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
    runner: RequestRunner,
    /// The address of the API, with no trailing slash.
    api_url: String,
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
        let runner = RequestRunner::new()?;
        let address: http::Uri = api_url.parse().map_err(|_| anyhow!("api_url is not an address"))?;
        let prefix = address.path().trim_end_matches('/').to_owned();
        let mut builder = Octocrab::builder()
            .base_uri(api_url.trim_end_matches('/').strip_suffix(&prefix).unwrap_or(api_url))
            .map_err(|_| anyhow!("api_url is not an address"))?;
        if let Some(token) = &token {
            builder = builder.personal_token(token.for_header()?);
        }
        let client = client_builder()?.connect_timeout(CONNECT_DEADLINE);
        let octocrab = runner.block_on(async {
            let client = client.build().map_err(|error| anyhow!(describe_failure(&error)))?;
            builder.build_with_reqwest(client).map_err(|error| anyhow!(describe_failure(&error)))
        });
        let octocrab = octocrab.context("cannot set up HTTPS")?;
        let account = text::fingerprint(&format!("{api_url} {}", token.as_ref().map_or("", Token::identity)));
        Ok(HttpTransport {
            octocrab,
            runner,
            api_url: api_url.trim_end_matches('/').into(),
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
        if let Some(token) = self.token.as_ref().filter(|_| head.status == http::StatusCode::UNAUTHORIZED) {
            token.note_rejection();
        }
        Ok(ApiReply { status: head.status.as_u16(), headers: head.headers, body })
    }

    fn send_once(&self, request: &ApiRequest) -> Result<ApiReply, String> {
        match self.runner.block_on(async { tokio::time::timeout(DEADLINE, self.exchange(request)).await }) {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) => Err(format!("cannot be reached: {}", describe_failure(&*error))),
            Err(_) => Err(format!("did not answer within {}", text::duration_text(DEADLINE))),
        }
    }
}

impl Transport for HttpTransport {
    fn send(&self, request: &ApiRequest) -> Result<ApiReply, String> {
        if request.body.is_some() && request.path != GRAPHQL_PATH {
            let since_last = self.last_write.get().map_or(PAUSE_BETWEEN_WRITES, |last| last.elapsed());
            std::thread::sleep(PAUSE_BETWEEN_WRITES.saturating_sub(since_last));
            self.last_write.set(Some(Instant::now()));
        }
        let reply = self.send_once(request)?;
        // GitHub does not carry out a write to a renamed repository, and says where to send it instead. The client
        // follows only the redirects of reads by itself.
        let moved_to = reply.header("location").and_then(|location| location.strip_prefix(&self.api_url));
        match moved_to.filter(|path| reply.status == 307 && path.starts_with("/repositories/")) {
            Some(path) => self.send_once(&ApiRequest { path, method: request.method.clone(), ..*request }),
            None => Ok(reply),
        }
    }

    fn account(&self) -> &str {
        &self.account
    }
}
