//! An alert as it is sent: plain text and links, before any channel has given it a format.

use serde_json::{Value, json};

use crate::store::escalations::Escalation;
use crate::text;
use crate::town::Town;
use crate::town::config::{Settings, Severity};

/// The most characters of an escalation's details that any channel gets.
const LONGEST_BODY: usize = 3500;
/// The length above which a link is left out, so that links never fill a message.
const LONGEST_LINK: usize = 400;

/// The content of one notification.
pub struct Notification {
    /// One line, which starts with `gt:`.
    pub title: String,
    pub body: String,
    /// The pages to open: the pull request or issue, and then the board.
    pub links: Vec<Link>,
    pub severity: Severity,
    /// The escalation's fields, for the channels that get JSON.
    pub fields: Value,
}

/// A web page that a notification points to.
pub struct Link {
    pub label: &'static str,
    pub url: String,
}

impl Notification {
    pub fn of(town: &Town, settings: &Settings, escalation: &Escalation) -> Notification {
        let content = &escalation.content;
        let anchor = content.related.as_deref().filter(|related| is_plain_address(related));
        let board = settings.board.link().map(|url| anchor.map_or(url.clone(), |it| format!("{url}#{it}")));
        let mut fields = json!(escalation);
        fields.as_object_mut().map(|fields| fields.remove("delivered_to"));
        fields["town"] = town.root_text().into();
        fields["link"] = json!(content.link.as_ref().or(board.as_ref()));
        let links = [("Open on GitHub", content.link.clone()), ("Open the board", board)];
        let links = links.into_iter().filter_map(|(label, url)| Some(Link { label, url: url? }));
        Notification {
            title: text::one_line(&format!("gt: {}", content.title)),
            body: text::printable(text::shorten(&content.reason, LONGEST_BODY).trim()),
            links: links.filter(|link| is_plain_url(&link.url)).collect(),
            severity: Severity::from_name(&content.severity),
            fields,
        }
    }

    /// The body, followed by each link on a line of its own.
    pub fn body_with_links(&self) -> String {
        let body = text::shorten(&self.body, 2000);
        let lines = [body.as_str()].into_iter().chain(self.links.iter().map(|link| link.url.as_str()));
        Vec::from_iter(lines).join("\n").trim().into()
    }
}

/// Whether `related` can follow a `#` in a URL as it is. An agent's address can.
fn is_plain_address(related: &str) -> bool {
    related.len() <= 140 && related.chars().all(|it| it.is_ascii_alphanumeric() || "/_-".contains(it))
}

/// Whether `url` has nothing that would end a link early in any service's markup, or in an HTTP header.
fn is_plain_url(url: &str) -> bool {
    url.len() <= LONGEST_LINK && url.chars().all(|it| it.is_ascii_graphic() && !"<>|`".contains(it))
}
