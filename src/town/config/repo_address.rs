//! Splitting the address of a repository, in any of the forms that git and GitHub use.

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// The characters that git accepts in a remote's URL and that a strict URL must have escaped.
const TO_ESCAPE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// A repository's host and its `owner/name`. It never holds the token that a URL may have before its `@`.
#[derive(Debug, Default, PartialEq)]
pub struct RepoAddress {
    /// The host name, or `None` if the address is just `owner/name` or a local path.
    pub host: Option<String>,
    pub repo: String,
}

impl RepoAddress {
    /// Reads `owner/name`, a URL, or a remote in scp's form, like `git@github.com:owner/name.git`.
    pub fn of(given: &str) -> RepoAddress {
        let given = given.trim().trim_end_matches('/').trim_end_matches(".git");
        let (host, repo) = if given.contains("://") {
            let Some(url) = parse_url(given) else { return RepoAddress::default() };
            // An SSH port says nothing about where the web site is.
            let host = if url.scheme_str() == Some("ssh") {
                url.host().map(String::from)
            } else {
                host_and_port(&url)
            };
            (host, url.path().trim_start_matches('/').into())
        } else if let Some((login, repo)) = given.split_once(':') {
            (login.rsplit('@').next().map(String::from), repo.into())
        } else {
            (None, given.trim_start_matches("github.com/").into())
        };
        let host =
            host.map(|host| host.trim_start_matches("www.").to_owned()).filter(|host| !host.is_empty());
        RepoAddress { host, repo }
    }
}

/// Parses a URL as leniently as git does.
fn parse_url(given: &str) -> Option<Uri> {
    // Brackets enclose an IPv6 host, so they are escaped only in the user and password, which end at the last `@`.
    const IN_LOGIN: &AsciiSet = &TO_ESCAPE.add(b'[').add(b']');
    let (start, rest) = given.split_at(given.rfind('@').unwrap_or(0));
    format!("{}{}", utf8_percent_encode(start, IN_LOGIN), utf8_percent_encode(rest, TO_ESCAPE)).parse().ok()
}

/// The URL's host, with its port if it has one, and without any user or password.
pub fn host_and_port(url: &Uri) -> Option<String> {
    let host = url.host()?;
    Some(url.port().map_or_else(|| host.into(), |port| format!("{host}:{port}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_its_host_and_repository() {
        for (given, host, repo) in [
            ("o/n", None, "o/n"),
            ("github.com/o/n/", None, "o/n"),
            ("https://www.github.com/o/n.git", Some("github.com"), "o/n"),
            ("https://me:p%40ss word@é@ghe.example:8443/o/n", Some("ghe.example:8443"), "o/n"),
            ("https://me:a[b@github.com/o/n", Some("github.com"), "o/n"),
            ("https://me:a]b[c[@[::1]:3000/o/n", Some("[::1]:3000"), "o/n"),
            ("https://ghe.example/o/n@2", Some("ghe.example"), "o/n@2"),
            ("ssh://git@ssh.github.com:443/o/n.git", Some("ssh.github.com"), "o/n"),
            ("git@github.com:o/n.git", Some("github.com"), "o/n"),
            ("http://[::1]:3000/o/n", Some("[::1]:3000"), "o/n"),
            ("file:///srv/o/n.git", None, ""),
        ] {
            assert_eq!(
                RepoAddress::of(given),
                RepoAddress { host: host.map(String::from), repo: repo.into() },
                "{given}"
            );
        }
    }
}
