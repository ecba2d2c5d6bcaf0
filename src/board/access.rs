//! The board's access control. Listening on loopback is not enough, because that keeps out neither the machine's other
//! users nor a web page in the user's browser.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use http::Uri;
use subtle::ConstantTimeEq;

use crate::os::disk;
use crate::text;
use crate::town::text_file;

const SHORTEST_TOKEN: usize = 16;

/// The token that a request must carry, and the host names that it may use.
pub struct BoardAccess {
    token: String,
    /// The allowed host names, besides `localhost` and the loopback addresses.
    hosts: Vec<String>,
}

/// The status and body of the response to a refused request.
type Refusal = (StatusCode, &'static str);

impl BoardAccess {
    /// Uses the token in `token_file`, creating that file if it is missing. Without a file, the token is random.
    pub fn new(token_file: Option<&Path>, hosts: Vec<String>) -> Result<BoardAccess> {
        let from_file = |path: &Path| {
            read_or_create_token(path).with_context(|| format!("cannot use {}", path.display()))
        };
        Ok(BoardAccess { token: token_file.map_or_else(random_secret, from_file)?, hosts })
    }

    pub fn token(&self) -> &str {
        &self.token
    }

    /// Refuses a request with an unknown Host or a foreign Origin, and one without the token if `needs_token` is set.
    pub(super) fn check(&self, headers: &HeaderMap, uri: &Uri, needs_token: bool) -> Result<(), Refusal> {
        let value = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        // The Host is checked because a page on another name that resolves to loopback would count as the same origin.
        let Some(host) = value(header::HOST).filter(|host| self.is_own_host(host)) else {
            return Err((
                StatusCode::FORBIDDEN,
                "The board does not answer to this host name; set board.url in town.toml, or see --allow-host.\n",
            ));
        };
        if value(header::ORIGIN).is_some_and(|origin| !self.is_own_origin(origin, host)) {
            return Err((StatusCode::FORBIDDEN, "The board does not answer other sites.\n"));
        }
        let in_query =
            uri.query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("token="));
        let given = value(header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer ")).or(in_query);
        if needs_token && !bool::from(given.unwrap_or_default().as_bytes().ct_eq(self.token.as_bytes())) {
            return Err((
                StatusCode::UNAUTHORIZED,
                "Open the whole address that `gt board` printed, with its token.\n",
            ));
        }
        Ok(())
    }

    /// Whether `authority` names this board. Any port is accepted, because a tunnel may use a different one.
    fn is_own_host(&self, authority: &str) -> bool {
        host_name(authority).is_some_and(|name| {
            let is_loopback =
                name.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback());
            is_loopback || name == "localhost" || self.hosts.contains(&name)
        })
    }

    /// Whether `origin` is the board's own page. An allowed host name counts even if it differs from `host`, because a
    /// proxy may have replaced the browser's Host header.
    fn is_own_origin(&self, origin: &str, host: &str) -> bool {
        let Ok(url) = origin.parse::<Uri>() else { return false };
        let Some(scheme @ ("http" | "https")) = url.scheme_str() else { return false };
        let Some(authority) = url.authority().map(Authority::as_str) else { return false };
        // An origin has no path.
        if origin != format!("{scheme}://{authority}") {
            return false;
        }
        authority.eq_ignore_ascii_case(host)
            || host_name(authority).is_some_and(|name| self.hosts.contains(&name))
    }
}

/// The lower-case host name in `authority`. Returns `None` if it is malformed or has a user name.
fn host_name(authority: &str) -> Option<String> {
    let parsed: Authority = authority.parse().ok().filter(|_| !authority.contains('@'))?;
    Some(parsed.host().to_lowercase())
}

/// Generates 128 random bits, as hexadecimal text.
pub(super) fn random_secret() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("the system gave no random numbers: {error}"))?;
    Ok(text::hex(&bytes))
}

/// Reads the token from the file at `path`, or creates that file with a new token.
fn read_or_create_token(path: &Path) -> Result<String> {
    let token = match text_file::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let token = random_secret()?;
            disk::write_durably(&std::path::absolute(path)?, format!("{token}\n").as_bytes())?;
            token
        }
        read => read?.trim().to_owned(),
    };
    ensure!(
        token.len() >= SHORTEST_TOKEN
            && token.chars().all(|it| it.is_ascii_alphanumeric() || "-_".contains(it)),
        "a token is {SHORTEST_TOKEN} or more letters, digits, `-` and `_`; delete the file to have one generated"
    );
    Ok(token)
}
