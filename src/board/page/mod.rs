//! The board's HTML page, assembled from the files beside this one.

use anyhow::Result;
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};

use super::access;

const MARKUP: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
/// The scripts, each after those that it depends on. They are joined into one module.
const SCRIPTS: [&str; 9] = [
    include_str!("dom.js"),
    include_str!("actions.js"),
    include_str!("charts.js"),
    include_str!("screen.js"),
    include_str!("needs.js"),
    include_str!("agents.js"),
    include_str!("usage.js"),
    include_str!("sections.js"),
    include_str!("connection.js"),
];

/// The assembled page.
pub struct BoardPage {
    html: String,
    /// The Content-Security-Policy, whose nonce allows only the page's own style and script.
    policy: String,
}

impl BoardPage {
    /// Assembles the page. No text from the town is ever part of the HTML: the scripts add that later, as text nodes.
    pub fn new() -> Result<BoardPage> {
        let nonce = access::random_secret()?;
        let html =
            MARKUP.replace("<!-- style -->", &format!("<style nonce=\"{nonce}\">\n{STYLE}</style>")).replace(
                "<!-- scripts -->",
                &format!("<script type=\"module\" nonce=\"{nonce}\">\n{}</script>", SCRIPTS.concat()),
            );
        let policy = format!(
            "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; \
             img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
             require-trusted-types-for 'script'"
        );
        Ok(BoardPage { html, policy })
    }

    pub fn response(&self) -> Response {
        ([(header::CONTENT_SECURITY_POLICY, self.policy.clone())], Html(self.html.clone())).into_response()
    }
}
