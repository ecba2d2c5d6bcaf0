//! The `[board]` table: where the daemon serves the board, and the address that alerts link to.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::Deserialize;

use super::web_address::WebAddress;

/// The `[board]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BoardSettings {
    listen: Option<ListenAddress>,
    url: Option<BoardUrl>,
}

/// A loopback address with a fixed port.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct ListenAddress(SocketAddr);

/// The address at which a person reaches the board. It ends in a slash, and has no query.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct BoardUrl(String);

impl BoardSettings {
    /// The address at which the daemon keeps the board running, if it does.
    pub fn listen(&self) -> Option<SocketAddr> {
        self.listen.map(|address| address.0)
    }

    /// The address at which a person reaches the board from elsewhere.
    pub fn url(&self) -> Option<&str> {
        self.url.as_ref().map(|url| url.0.as_str())
    }

    /// The lower-case host name in `url`.
    pub fn host(&self) -> Option<String> {
        Some(self.url()?.parse::<http::Uri>().ok()?.host()?.to_lowercase())
    }

    /// The address that alerts link to. It never has the token.
    pub fn link(&self) -> Option<String> {
        self.url().map(String::from).or(self.listen().map(|address| format!("http://{address}/")))
    }
}

/// Parses `ADDRESS:PORT`, and refuses an address that other machines could reach.
pub fn parse_loopback_address(given: &str) -> Result<SocketAddr, String> {
    let (host, port) = given.rsplit_once(':').unwrap_or(("", given));
    let port = port.parse().map_err(|_| "write an address and a port, like 127.0.0.1:7878")?;
    let address = match host {
        "" | "localhost" => Some(IpAddr::V4(Ipv4Addr::LOCALHOST)),
        _ => host.trim_matches(['[', ']']).parse().ok().filter(IpAddr::is_loopback),
    };
    let refusal = "the board listens only on loopback; reach it from elsewhere with `tailscale serve --bg 7878` or \
                   `ssh -L 7878:127.0.0.1:7878 HOST`";
    Ok(SocketAddr::new(address.ok_or(refusal)?, port))
}

impl TryFrom<String> for ListenAddress {
    type Error = String;

    fn try_from(text: String) -> Result<ListenAddress, String> {
        match parse_loopback_address(text.trim())? {
            address if address.port() == 0 => Err("the board needs a fixed port, like 127.0.0.1:7878".into()),
            address => Ok(ListenAddress(address)),
        }
    }
}

impl TryFrom<String> for BoardUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<BoardUrl, Self::Error> {
        let WebAddress(url) = text.try_into()?;
        if url.contains(['?', '#', '@']) {
            return Err("this address goes into every alert, so it must have no token, `?`, `#` or `@`");
        }
        Ok(BoardUrl(format!("{}/", url.trim_end_matches('/'))))
    }
}
