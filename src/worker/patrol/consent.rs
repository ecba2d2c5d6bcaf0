//! Deciding whether an issue may be given to an agent.
//!
//! On an outsider's issue, the label shows that somebody with write access consented to the text as it stood then.
//! GitHub's own record of labels and edits decides, so it does not matter whether the town was running at the time.

use crate::github::comments::User;
use crate::github::issues::Issue;
use crate::github::{GitHub, Result};

/// Whether somebody with write access stands behind an issue's current text.
pub enum Consent {
    Given,
    /// The issue must not be given to an agent, for this reason.
    Missing(String),
}

/// Checks the consent to `issue`, which has one of `labels`. The issue must have been read before this call, so that
/// any edit which its text shows is also in the record that is read here.
pub fn check(github: &GitHub, issue: &Issue, labels: &[&str]) -> Result<Consent> {
    if github.may_write(issue.user.as_ref(), &issue.author_association)? {
        return Ok(Consent::Given);
    }
    let is_writer = |user: &Option<User>| github.may_write(user.as_ref(), "");
    let is_rigs_label = |name: &str| {
        issue.has_label(name) && labels.iter().any(|it| it.to_lowercase() == name.to_lowercase())
    };
    let events = github.issue_events(issue.number)?;
    let labelled =
        events.iter().filter(|it| it.added_label().is_some_and(is_rigs_label)).max_by_key(|it| it.created_at);
    let refusal = |what: &str| {
        Ok(Consent::Missing(format!(
            "its author may not write to the repository, and {what}; it needs a new label from somebody who has read it"
        )))
    };
    let Some(labelled) = labelled else { return refusal("GitHub does not show who labelled the issue") };
    if !is_writer(&labelled.actor)? {
        let name = labelled.actor.as_ref().map_or("a deleted account", |user| &user.login);
        return refusal(&format!("the issue was labelled by {name}, who is not a person with write access"));
    }
    let renames =
        events.iter().filter(|it| it.event == "renamed").map(|it| (it.created_at, it.actor.clone()));
    let edits = github.issue_edits(issue.number)?.into_iter().map(|it| (it.edited_at, it.editor));
    // GitHub's times are whole seconds, so an edit in the label's own second may have come after it.
    for (_, editor) in renames.chain(edits).filter(|(time, _)| *time >= labelled.created_at) {
        if !is_writer(&editor)? {
            return refusal("somebody edited the issue after it was labelled");
        }
    }
    Ok(Consent::Given)
}
