//! Who may ask. Loopback alone keeps out neither the machine's other users nor a web page in the user's browser.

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

pub struct BoardAccess {
    token: String,
    /// Besides the names of loopback.
    hosts: Vec<String>,
}

type Refusal = (StatusCode, &'static str);

impl BoardAccess {
    pub fn new(token_file: Option<&Path>, hosts: Vec<String>) -> Result<BoardAccess> {
        let kept = |path: &Path| kept_token(path).with_context(|| format!("cannot use {}", path.display()));
        Ok(BoardAccess { token: token_file.map_or_else(secret, kept)?, hosts })
    }

    pub fn token(&self) -> &str {
        &self.token
    }

    pub(super) fn check(&self, headers: &HeaderMap, uri: &Uri, needs_token: bool) -> Result<(), Refusal> {
        let value = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        // A page on another name that resolves to loopback would count as the same origin.
        let Some(host) = value(header::HOST).filter(|host| self.is_own(host)) else {
            return Err((
                StatusCode::FORBIDDEN,
                "The board does not answer to this host name; see --allow-host.\n",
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

    /// On any port, since a tunnel may have another.
    fn is_own(&self, authority: &str) -> bool {
        name_in(authority).is_some_and(|name| {
            let is_loopback =
                name.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback());
            is_loopback || name == "localhost" || self.hosts.contains(&name)
        })
    }

    /// A proxy may have put its own Host in the place of the browser's.
    fn is_own_origin(&self, origin: &str, host: &str) -> bool {
        let Ok(url) = origin.parse::<Uri>() else { return false };
        let (Some(scheme @ ("http" | "https")), Some(authority)) = (url.scheme_str(), url.authority()) else {
            return false;
        };
        let authority = authority.as_str();
        // An origin has no path.
        if origin != format!("{scheme}://{authority}") {
            return false;
        }
        authority.eq_ignore_ascii_case(host)
            || name_in(authority).is_some_and(|name| self.hosts.contains(&name))
    }
}

fn name_in(authority: &str) -> Option<String> {
    let parsed: Authority = authority.parse().ok().filter(|_| !authority.contains('@'))?;
    Some(parsed.host().to_lowercase())
}

pub(super) fn secret() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("the system gave no random numbers: {error}"))?;
    Ok(text::hex(&bytes))
}

fn kept_token(path: &Path) -> Result<String> {
    let token = match text_file::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let token = secret()?;
            disk::write_durably(&std::path::absolute(path)?, format!("{token}\n").as_bytes())?;
            token
        }
        read => read?.trim().to_owned(),
    };
    ensure!(
        token.len() >= SHORTEST_TOKEN
            && token.chars().all(|it| it.is_ascii_alphanumeric() || "-_".contains(it)),
        "a token is {SHORTEST_TOKEN} or more letters, digits, `-` and `_`; name a new file, and one is made"
    );
    Ok(token)
}
