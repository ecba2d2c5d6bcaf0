//! A URL that holds a secret, such as a webhook's: finding its value, and keeping it out of error messages.

use crate::os::process_list::ProcessStart;
use crate::town::config::{UrlSource, WebAddress};
use crate::town::{Town, text_file};

/// The length from which a part of a URL counts as secret. Hiding shorter ones would garble the text around them.
const SHORTEST_SECRET: usize = 5;

/// Returns the URL, or says why there is none. The reason never quotes a secret.
pub fn resolve(town: &Town, source: UrlSource) -> Result<String, String> {
    let (text, place) = match source {
        UrlSource::Given(url) => return Ok(url.into()),
        UrlSource::Variable(name) => (variable(town, name)?, format!("the variable {name}")),
        UrlSource::File(path) if path.contains("://") => {
            return Err("its url_file is a URL, and must be the path of a file that holds one".into());
        }
        UrlSource::File(path) => {
            let path = town.expand(path);
            let text =
                text_file::read(&path).map_err(|error| format!("{} cannot be read: {error}", path.display()));
            (text?, path.display().to_string())
        }
    };
    WebAddress::try_from(text)
        .map(|url| url.0)
        .map_err(|_| format!("{place} must hold only an address that starts with https:// or http://"))
}

/// Reads a variable as the sender of alerts has it. While a daemon runs that is the daemon, whatever this shell has.
fn variable(town: &Town, name: &str) -> Result<String, String> {
    let daemon = town.daemon_state().and_then(|daemon| ProcessStart::of(daemon.process.pid));
    match daemon.filter(|daemon| !daemon.environment.is_empty()) {
        Some(mut daemon) => daemon.environment.remove(name).ok_or_else(|| {
            format!(
                "the daemon was started without the variable {name}; set it and run `gt daemon stop && gt up`, or use \
                 a file instead, which a service can read too"
            )
        }),
        None => std::env::var(name).map_err(|_| format!("the variable {name} is not set")),
    }
}

/// Returns `text` without `url` or any part of it but its host. A service's reply may quote its path or its token.
pub fn hide_in(text: &str, url: &str) -> String {
    let host = url.parse::<http::Uri>().ok().and_then(|uri| uri.host().map(String::from));
    let is_secret = |part: &&str| part.len() >= SHORTEST_SECRET && Some(*part) != host.as_deref();
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    let parts = after_scheme.split(['/', '?', '&', '=', ':', '@', '#']).filter(is_secret);
    parts.fold(text.replace(url, "its address"), |text, part| text.replace(part, "…"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_url_but_its_host_stays_in_an_error() {
        let url = "https://me:hunter2@chat.example/bot12:SECRET/send?auth=abcdef";
        let error = format!("{url} failed: chat.example has no /bot12:SECRET/send for hunter2, abcdef");
        assert_eq!(hide_in(&error, url), "its address failed: chat.example has no /…:…/send for …, …");
    }
}
