//! The runtime and the folder that a conversation belongs to.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::LaunchedAs;

/// The runtime and the folder of a conversation. Only the same CLI, in the same folder, can resume it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConversationPlace {
    pub runtime: String,
    pub dir: PathBuf,
}

impl ConversationPlace {
    /// Returns the place that `definition` gives. Returns `None` if `gt` keeps no conversation for such an agent.
    pub fn of(definition: &Definition) -> Option<ConversationPlace> {
        Some(ConversationPlace { runtime: definition.driven()?.runtime.clone(), dir: definition.dir.clone() })
    }

    /// Returns the place of a run that was launched earlier. Returns `None` if `gt` keeps no conversation for it.
    pub fn of_run(launched_as: &LaunchedAs) -> Option<ConversationPlace> {
        let runtime = launched_as.runtime.clone().filter(|_| launched_as.is_driven)?;
        Some(ConversationPlace { runtime, dir: launched_as.dir.clone() })
    }

    /// Returns a clause that says how the place differs in `next`, or `None` if it does not. Another spelling of the
    /// same folder is not a change.
    pub fn change_in(&self, next: &Definition) -> Option<String> {
        let resolved = |dir: &PathBuf| dir.canonicalize().unwrap_or(dir.clone());
        match ConversationPlace::of(next) {
            None => Some(format!("it no longer has the runtime {}", self.runtime)),
            Some(next) if next.runtime != self.runtime => {
                Some(format!("its runtime was changed from {} to {}", self.runtime, next.runtime))
            }
            Some(next) => (resolved(&next.dir) != resolved(&self.dir)).then(|| {
                format!("its folder was changed from {} to {}", self.dir.display(), next.dir.display())
            }),
        }
    }
}
