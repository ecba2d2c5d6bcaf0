//! A URL that holds a secret, such as a webhook's: finding its value, and keeping it out of error messages.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;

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
        UrlSource::File(path) => {
            let path = town.expand(path);
            // A path that leads to no file is not quoted, since it may be the URL itself.
            let text = text_file::read(&path).map_err(|error| match path.try_exists() {
                Ok(true) => format!("{} cannot be read: {error}", path.display()),
                Ok(false) | Err(_) => {
                    "its url_file must be the path of a file that holds the URL, and there is no such file"
                        .into()
                }
            });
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

/// Splits the user's name and password off `url`. Returns the rest of it, and the two as HTTP's Basic scheme sends them.
pub fn split_login(url: &str) -> (String, Option<String>) {
    let authority = url.parse::<http::Uri>().ok().and_then(|uri| uri.into_parts().authority);
    let Some((login, _)) = authority.as_ref().and_then(|authority| authority.as_str().rsplit_once('@'))
    else {
        return (url.into(), None);
    };
    let empty_password = (!login.contains(':')).then_some(b':');
    let decoded = Vec::from_iter(percent_decode_str(login).chain(empty_password));
    (url.replacen(&format!("{login}@"), "", 1), Some(BASE64_STANDARD.encode(decoded)))
}

/// Returns `text` without `url` or any part of it but its host. A service's reply may quote its path or its token,
/// decoded or in another case.
pub fn hide_in(text: &str, url: &str) -> String {
    let host = url.parse::<http::Uri>().ok().and_then(|uri| uri.host().map(String::from));
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    let parts = after_scheme.split(['/', '?', '&', '=', ':', '@', '#']);
    let forms =
        parts.flat_map(|part| [part.into(), percent_decode_str(part).decode_utf8_lossy().into_owned()]);
    let is_secret = |part: &String| part.len() >= SHORTEST_SECRET && Some(part) != host.as_ref();
    let mut text = text.replace(url, "its address");
    for secret in split_login(url).1.into_iter().chain(forms).filter(is_secret) {
        let lower_case = text.to_ascii_lowercase();
        for (start, _) in lower_case.rmatch_indices(&secret.to_ascii_lowercase()) {
            text.replace_range(start..start + secret.len(), "…");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_url_but_its_host_stays_in_an_error() {
        let url = "https://me:hunter2@chat.example/bot12:SECRET/send?auth=abcdef";
        let error = format!("{url} failed: chat.example has no /bot12:SECRET/send for hunter2, abcdef");
        assert_eq!(hide_in(&error, url), "its address failed: chat.example has no /…:…/send for …, …");
        assert_eq!(hide_in("no /bot12:secret for Basic bWU6aHVudGVyMg==", url), "no /…:… for Basic …");
    }

    #[test]
    fn a_login_is_decoded_before_it_is_sent() {
        let login = Some(BASE64_STANDARD.encode("me:p@ss/1"));
        assert_eq!(split_login("https://me:p%40ss%2F1@host/a@b"), ("https://host/a@b".into(), login));
        assert_eq!(split_login("https://host/a@b"), ("https://host/a@b".into(), None));
    }
}
