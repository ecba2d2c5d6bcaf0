//! The state of a rig's queue of labelled issues, as the patrol last found it.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::fault::Trouble;
use crate::context::Context;
use crate::notify;
use crate::store::Document;

/// The result of the patrol's last check of a rig's issues. It is stored under the rig's name.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Intake {
    /// The number of labelled issues that have no worker.
    pub queued: usize,
    /// Why no issue can be claimed, although there is room for another worker.
    pub obstacle: Option<String>,
    /// The fault that is the obstacle, if a fault is.
    pub trouble: Option<Trouble>,
}

impl Intake {
    pub fn stopped_by(queued: usize, trouble: Trouble) -> Intake {
        Intake { queued, obstacle: Some(trouble.fault.to_string()), trouble: Some(trouble) }
    }
}

impl Document for Intake {
    const KIND: &'static str = "intake";
    const IS_REBUILT: bool = true;
}

/// Returns the condition of the alert that says that the rig cannot claim issues.
pub fn condition(rig: &str) -> String {
    format!("claims:{rig}")
}

/// Resolves that alert for a rig, and deletes its stored intake.
pub fn forget(context: &Context, rig: &str) -> Result<()> {
    notify::resolve(context, &condition(rig))?;
    context.store.delete::<Intake>(rig)
}
