//! A label is given to an issue as it read then. A stranger may edit theirs while it waits for a worker.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Crew, feedback};
use crate::github::issues::Issue;
use crate::store::Document;
use crate::text;

/// Each labelled issue's fingerprint, from the first look that found it so.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Labelled(BTreeMap<u32, String>);

impl Document for Labelled {
    const KIND: &'static str = "labelled";
}

fn fingerprint(issue: &Issue) -> String {
    text::fingerprint(&serde_json::json!([issue.title, issue.body]).to_string())
}

impl Crew<'_> {
    pub(super) fn note_labelled(&self, issues: &[Issue]) -> Result<()> {
        let (store, key) = (&self.context.store, self.consent_key());
        let before: Labelled = store.get_or_default(&key)?;
        let first =
            |issue: &Issue| before.0.get(&issue.number).cloned().unwrap_or_else(|| fingerprint(issue));
        let now = Labelled(issues.iter().map(|issue| (issue.number, first(issue))).collect());
        if now == before { Ok(()) } else { store.put(&key, &now) }
    }

    pub(super) fn is_edited_since_label(&self, issue: &Issue) -> Result<bool> {
        let labelled: Labelled = self.context.store.get_or_default(&self.consent_key())?;
        let is_edited = labelled.0.get(&issue.number).is_some_and(|first| *first != fingerprint(issue));
        Ok(is_edited && !feedback::may_write(self.github, issue.user.as_ref(), &issue.author_association)?)
    }

    fn consent_key(&self) -> String {
        format!("{} {}", self.rig.repo_key(), self.rig.settings.label())
    }
}
