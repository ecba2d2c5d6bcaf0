//! The value of a key that holds a URL.

use serde::Deserialize;

/// An `http://` or `https://` URL.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct WebAddress(pub String);

impl WebAddress {
    /// Whether a request would be unencrypted and leave this machine.
    pub(super) fn is_readable_in_transit(&self) -> bool {
        self.0.parse::<http::Uri>().is_ok_and(|uri| uri.scheme_str() == Some("http") && !is_on_loopback(&uri))
    }
}

pub fn is_on_loopback(uri: &http::Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

impl TryFrom<String> for WebAddress {
    type Error = &'static str;

    // The error message does not quote the address, because a webhook's path is a secret.
    fn try_from(text: String) -> Result<WebAddress, Self::Error> {
        match text.trim().parse::<http::Uri>() {
            Ok(uri) if matches!(uri.scheme_str(), Some("http" | "https")) => {
                Ok(WebAddress(text.trim().into()))
            }
            Ok(_) | Err(_) => Err("this must be an address that starts with https:// or http://"),
        }
    }
}
