//! Follows a repository that has been renamed or transferred, whichever of its names the config and the clone use.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Rig;
use crate::context::Context;
use crate::github::GitHub;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;

/// How long requests go straight to the new name, which saves the quota that each redirect costs. The old name is then
/// asked again, since somebody may have made a new repository with it.
const TRUSTED_FOR: Duration = Duration::from_secs(10 * 60);

/// A rename that GitHub has reported. It is stored under the rig's name.
#[derive(Serialize, Deserialize)]
pub struct Rename {
    /// The old `owner/name`.
    pub from: String,
    pub to: String,
    seen_at: Moment,
}

impl Document for Rename {
    const KIND: &'static str = "rename";
    const IS_REBUILT: bool = true;
}

impl Rename {
    /// Loads the rename of the rig's repository. The config may have either name.
    pub fn stored(context: &Context, rig: Rig) -> Option<Rename> {
        let is_the_rigs =
            |it: &Rename| [&it.from, &it.to].iter().any(|name| name.eq_ignore_ascii_case(rig.repo()));
        context.store.get(rig.name).ok().flatten().filter(is_the_rigs)
    }

    /// The name to send requests to, if the rename was confirmed recently.
    pub fn trusted_name(&self) -> Option<&str> {
        (clock::now().since(self.seen_at) < TRUSTED_FOR).then_some(&self.to)
    }
}

/// Asks GitHub for the repository's name, and stores it if the config has another. A failed request changes nothing.
pub fn check(context: &Context, rig: Rig, github: &GitHub) -> Result<()> {
    let known = Rename::stored(context, rig);
    if known.as_ref().is_some_and(|it| it.trusted_name().is_some()) {
        return Ok(());
    }
    let Some(name) = github.repository().ok().and_then(|it| it.full_name) else { return Ok(()) };
    if name.eq_ignore_ascii_case(rig.repo()) {
        let is_undone = known.is_some_and(|it| it.from.eq_ignore_ascii_case(&name));
        return if is_undone { context.store.delete::<Rename>(rig.name) } else { Ok(()) };
    }
    if known.is_none_or(|it| it.to != name) {
        let line = format!("{}: {} is now called {name}, and gt follows it", rig.name, rig.repo());
        context.store.record_with("repo.renamed", None, &line, json!({ "rig": rig.name, "to": name }))?;
    }
    context.store.put(rig.name, &Rename { from: rig.repo().into(), to: name, seen_at: clock::now() })
}
