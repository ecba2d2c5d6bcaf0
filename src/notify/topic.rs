//! The issue that a worker is about, so that any alert about that worker can name it and link to it.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::store::escalations::EscalationDraft;
use crate::store::{Document, Store};
use crate::text;

/// The most characters of an issue's title that an alert's title gets.
const TITLE_LENGTH: usize = 80;

/// What the alerts about one address are about. It is stored under that address.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct AlertTopic {
    /// The issue's title.
    pub title: String,
    /// The URL of the pull request, or else of the issue.
    pub link: Option<String>,
}

impl Document for AlertTopic {
    const KIND: &'static str = "alert_topic";
    const IS_REBUILT: bool = true;
}

impl AlertTopic {
    /// Stores the topic, unless it is stored already.
    pub fn save(&self, store: &Store, address: &str) -> Result<()> {
        if store.get(address)?.as_ref() == Some(self) { Ok(()) } else { store.put(address, self) }
    }
}

/// Adds the title and the link of the topic that `draft` is related to, if there is one.
pub(super) fn add_to(store: &Store, draft: &EscalationDraft) -> Result<EscalationDraft> {
    let mut draft = draft.clone();
    if let Some(topic) = draft.related.as_ref().map(|it| store.get::<AlertTopic>(it)).transpose()?.flatten() {
        let issue = format!(" (\"{}\")", text::shorten(&text::one_line(&topic.title), TITLE_LENGTH));
        // An alert from a fleet's host has the title already.
        if !topic.title.is_empty() && !draft.title.contains(&issue) {
            draft.title += &issue;
        }
        draft.link = draft.link.or(topic.link);
    }
    Ok(draft)
}
