//! The page, put together from the files beside this one.

use std::sync::Arc;

use anyhow::Result;
use axum::extract::State;
use axum::http::header;
use axum::response::{Html, IntoResponse};

use super::access;

const MARKUP: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
/// In the order in which they need one another.
const SCRIPTS: [&str; 5] = [
    include_str!("dom.js"),
    include_str!("actions.js"),
    include_str!("charts.js"),
    include_str!("sections.js"),
    include_str!("connection.js"),
];

pub struct BoardPage {
    html: String,
    policy: String,
}

impl BoardPage {
    /// The town's text is never part of it: the scripts add that, as text nodes.
    pub fn new() -> Result<BoardPage> {
        let nonce = access::secret()?;
        let html =
            MARKUP.replace("<!-- style -->", &format!("<style nonce=\"{nonce}\">\n{STYLE}</style>")).replace(
                "<!-- scripts -->",
                &format!("<script type=\"module\" nonce=\"{nonce}\">\n{}</script>", SCRIPTS.concat()),
            );
        let policy = format!(
            "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; img-src data:; \
             base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
        );
        Ok(BoardPage { html, policy })
    }
}

pub async fn show(State(page): State<Arc<BoardPage>>) -> impl IntoResponse {
    ([(header::CONTENT_SECURITY_POLICY, page.policy.clone())], Html(page.html.clone()))
}
