//! Who may give a worker instructions: the people with write access to the repository.

use std::collections::BTreeMap;

use crate::github::comments::Comment;
use crate::github::{GitHub, Result, markdown};
use crate::worker::model::comments;
use crate::worker::model::remarks::Remark;

/// A cache of who has write access, so that GitHub is asked only once about each person.
pub struct Writers<'a> {
    github: &'a GitHub<'a>,
    known: BTreeMap<String, bool>,
}

impl<'a> Writers<'a> {
    pub fn new(github: &'a GitHub<'a>) -> Writers<'a> {
        Writers { github, known: BTreeMap::new() }
    }

    pub fn include_author_of(&mut self, comment: &Comment) -> Result<bool> {
        if let Some(known) = self.known.get(comment.author()) {
            return Ok(*known);
        }
        let may_write = self.github.may_write(comment.user.as_ref(), &comment.author_association)?;
        self.known.insert(comment.author().into(), may_write);
        Ok(may_write)
    }
}

/// What a reader sees of `comment`, or `None` if `gt` wrote it. `gt` may post with a person's token, so its own comments
/// are recognised by their text.
pub fn remark_in(comment: &Comment) -> Option<Remark> {
    let body = comment.body.as_deref().unwrap_or_default();
    (!comments::is_ours(body.trim_start())).then(|| Remark::parse(&markdown::visible(body)))
}
