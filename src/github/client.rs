//! The GitHub client: sends requests, and handles ETags, paging and rate limits. It never retries a write.

use std::cell::Cell;

use http::{HeaderMap, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Error, Result, rate_limit, refusals};
use crate::store::Store;
use crate::store::replies::CachedReply;
use crate::text;

pub const GRAPHQL_PATH: &str = "/graphql";
const PAGE_SIZE: usize = 100;
const MAX_PAGES: usize = 100;
const MAX_CACHED_REPLY_BYTES: usize = 1 << 20;

/// One HTTP request to GitHub's API.
pub struct ApiRequest<'a> {
    pub method: Method,
    /// The path and query string, without the API's base URL.
    pub path: &'a str,
    /// The ETag of a cached reply, which is sent as `If-None-Match`.
    pub etag: Option<&'a str>,
    pub body: Option<&'a Value>,
}

/// GitHub's HTTP reply, whatever its status.
pub struct ApiReply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

/// The means by which requests reach GitHub. Tests replace it with a fake.
pub trait Transport {
    /// Sends the request once. The error text completes a sentence that starts with "GitHub".
    fn send(&self, request: &ApiRequest) -> std::result::Result<ApiReply, String>;

    /// Returns a key for the API host and the token, which reveals neither. Rate limits and cached replies are stored
    /// under this key, because both depend on the host and the token.
    fn account(&self) -> &str;
}

/// A client for one GitHub repository. The other files of this folder add its routes.
pub struct GitHub<'a> {
    transport: Box<dyn Transport>,
    store: &'a Store,
    /// The repository, as `owner/name`.
    pub(super) repo: String,
    /// Whether a recent refusal is reused instead of asking again; see `polling`.
    is_polling: Cell<bool>,
}

/// One page of a list that GitHub splits into pages.
pub(super) trait Page: DeserializeOwned {
    type Item;

    fn into_contents(self) -> PageContents<Self::Item>;
}

/// The items on one page of a list.
pub(super) struct PageContents<T> {
    pub items: Vec<T>,
    /// The length of the whole list, if the page gives it.
    pub total: Option<usize>,
}

/// The decoded reply to a GET.
struct Fetched<T> {
    value: T,
    /// Whether the reply links to a further page.
    has_next: bool,
}

impl<T: DeserializeOwned> Page for Vec<T> {
    type Item = T;

    fn into_contents(self) -> PageContents<T> {
        PageContents { items: self, total: None }
    }
}

impl ApiReply {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    fn has_next(&self) -> bool {
        self.header("link").is_some_and(|links| links.contains("rel=\"next\""))
    }

    /// Returns GitHub's error message as one short line. For a 403, it names the permissions that the token needs.
    fn error_message(&self) -> String {
        let body: Value = serde_json::from_str(&self.body).unwrap_or_default();
        let details = body["errors"].as_array().into_iter().flatten();
        let parts =
            [&body].into_iter().chain(details).filter_map(|it| it.as_str().or(it["message"].as_str()));
        let needed =
            self.header("x-accepted-github-permissions").filter(|it| self.status == 403 && !it.is_empty());
        let needed =
            needed.map(|permissions| format!(" (the token needs {permissions})")).unwrap_or_default();
        let message = Some(Vec::from_iter(parts).join(": ")).filter(|message| !message.is_empty());
        text::shorten(&text::one_line(&(message.unwrap_or("no reason given".into()) + &needed)), 300)
    }
}

impl<'a> GitHub<'a> {
    pub fn new(transport: Box<dyn Transport>, store: &'a Store, repo: &str) -> GitHub<'a> {
        GitHub { transport, store, repo: repo.into(), is_polling: Cell::new(false) }
    }

    /// Runs `read` without repeating the requests that GitHub has lately refused for a lasting reason. Such a refusal
    /// may be minutes old, so nothing that is read this way may decide a merge.
    pub fn polling<T>(&self, read: impl FnOnce() -> T) -> T {
        let was_polling = self.is_polling.replace(true);
        let result = read();
        self.is_polling.set(was_polling);
        result
    }

    /// Reads one of the repository's routes. The request is always sent: a 304 reply only saves quota.
    pub(super) fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.fetch(route).map(|fetched| fetched.value)
    }

    /// Reads every page of a list. Fails if the number of items differs from a total that GitHub gave.
    pub(super) fn get_all<P: Page>(&self, route: &str) -> Result<Vec<P::Item>> {
        let mut items = Vec::new();
        let mut totals = Vec::new();
        let separator = if route.contains('?') { '&' } else { '?' };
        for number in 1..=MAX_PAGES {
            let Fetched { value: page, has_next } =
                self.fetch::<P>(&format!("{route}{separator}per_page={PAGE_SIZE}&page={number}"))?;
            let PageContents { items: more, total } = page.into_contents();
            // A full page keeps its ETag when another page is added after it, so a missing link does not prove that it
            // is the last.
            let is_last = !has_next && (more.len() < PAGE_SIZE || total == Some(items.len() + more.len()));
            items.extend(more);
            totals.extend(total);
            if is_last && totals.iter().any(|total| *total != items.len()) {
                return Err(Error::Unclear(
                    "sent a list that was cut short, or changed as it was read".into(),
                ));
            } else if is_last {
                return Ok(items);
            }
        }
        Err(Error::Unclear(format!("sent a list of more than {MAX_PAGES} pages")))
    }

    /// Reads a route whose reply is plain text. The reply is not cached.
    pub(super) fn get_text(&self, route: &str) -> Result<String> {
        Ok(self
            .send(&ApiRequest { method: Method::GET, path: &self.path(route), etag: None, body: None })?
            .body)
    }

    /// Sends a request that changes something, exactly once.
    pub(super) fn write<T: DeserializeOwned>(&self, method: Method, route: &str, body: &Value) -> Result<T> {
        self.write_at(method, &self.path(route), body)
    }

    /// Like `write`, for a whole path, which need not be one of the repository's.
    pub(super) fn write_at<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<T> {
        parse(&self.send(&ApiRequest { method, path, etag: None, body: Some(body) })?.body)
    }

    /// Like `write`, for a route whose reply may be empty.
    pub(super) fn write_and_ignore_reply(&self, method: Method, route: &str, body: &Value) -> Result<()> {
        self.send(&ApiRequest { method, path: &self.path(route), etag: None, body: Some(body) }).map(drop)
    }

    /// Sends a GraphQL query, and returns its data. GraphQL reports its errors with the status 200.
    pub(super) fn query(&self, query: &str, variables: Value) -> Result<Value> {
        let body = serde_json::json!({ "query": query, "variables": variables });
        let reply = self.send(&ApiRequest {
            method: Method::POST,
            path: GRAPHQL_PATH,
            etag: None,
            body: Some(&body),
        })?;
        let mut answer: Value = parse(&reply.body)?;
        match answer.pointer("/errors/0").map(|error| error["type"].as_str()) {
            None => Ok(answer.get_mut("data").map(Value::take).unwrap_or_default()),
            Some(Some("FORBIDDEN" | "INSUFFICIENT_SCOPES" | "NOT_FOUND")) => {
                Err(Error::Refused { status: 403, message: reply.error_message() })
            }
            Some(Some("UNPROCESSABLE")) => {
                Err(Error::Refused { status: 422, message: reply.error_message() })
            }
            Some(_) => Err(Error::Unclear(format!("could not answer a query: {}", reply.error_message()))),
        }
    }

    /// Sends a GET with the ETag of the cached reply, and uses that reply if GitHub answers 304.
    fn fetch<T: DeserializeOwned>(&self, route: &str) -> Result<Fetched<T>> {
        let path = self.path(route);
        let key = format!("{} {path}", self.transport.account());
        // The cache only saves quota, so a failure to read or write it is not an error.
        let cached = self.store.cached_reply(&key).ok().flatten();
        if let Some(refusal) = cached.as_ref().filter(|_| self.is_polling.get()).and_then(refusals::recall) {
            return Err(refusal);
        }
        let was_refused = cached.as_ref().is_some_and(refusals::is_refusal);
        let cached = cached.filter(|_| !was_refused);
        let etag = cached.as_ref().map(|cached| cached.etag.as_str());
        let reply = self.send(&ApiRequest { method: Method::GET, path: &path, etag, body: None });
        let reply = reply.inspect_err(|error| {
            let _ = refusals::to_cache(route, error).map(|refusal| self.store.cache_reply(&key, &refusal));
        })?;
        if was_refused {
            let _ = self.store.forget_reply(&key);
        }
        let has_next = reply.has_next();
        if let Some(cached) = cached.filter(|_| reply.status == 304) {
            return Ok(Fetched { value: parse(&cached.body)?, has_next: cached.has_next || has_next });
        }
        let mut body: Value = parse(&reply.body)?;
        drop_secrets(&mut body);
        let body = body.to_string();
        let value = parse(&body)?;
        if let Some(etag) = reply.header("etag").filter(|_| body.len() <= MAX_CACHED_REPLY_BYTES) {
            let _ = self.store.cache_reply(&key, &CachedReply { etag: etag.into(), has_next, body });
        }
        Ok(Fetched { value, has_next })
    }

    /// Sends a request unless a rate-limit wait is in force, and turns a failing status into an `Error`.
    fn send(&self, request: &ApiRequest) -> Result<ApiReply> {
        let permit = rate_limit::check(self.store, self.transport.account())?;
        let reply = self.transport.send(request).map_err(Error::Unclear)?;
        let status = reply.status;
        match status {
            200..300 | 304 => {
                permit.note_success();
                Ok(reply)
            }
            403 | 429 if rate_limit::is_rate_limited(&reply, &reply.error_message()) => {
                Err(permit.start_wait(&reply))
            }
            300..304 | 305..400 => {
                let message =
                    "it has moved to an address that gt does not follow; check repo and api_url".into();
                Err(Error::Refused { status, message })
            }
            // A proxy's 408 or 499 may come after GitHub has received the request, so those count as unclear.
            400..499 if status != 408 => Err(Error::Refused { status, message: reply.error_message() }),
            _ => Err(Error::Unclear(format!("answered {status}: {}", reply.error_message()))),
        }
    }

    fn path(&self, route: &str) -> String {
        format!("/repos/{}{route}", self.repo)
    }
}

/// Removes a private repository's clone token and source code from a reply. `gt` never reads them, and must not store
/// them.
fn drop_secrets(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|name, _| !["temp_clone_token", "patch", "diff_hunk"].contains(&name.as_str()));
            fields.values_mut().for_each(drop_secrets);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_secrets),
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => {}
    }
}

fn parse<T: DeserializeOwned>(body: &str) -> Result<T> {
    serde_json::from_str(body).map_err(|error| {
        let why = text::shorten(&text::one_line(&error.to_string()), 200);
        Error::Unclear(format!("sent an answer that cannot be read ({why})"))
    })
}

/// Percent-encodes one segment of a path. octocrab encodes nothing, and a branch may be called `fix#1` or `release/2`.
pub(super) fn segment(name: &str) -> impl std::fmt::Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(name, RESERVED)
}
