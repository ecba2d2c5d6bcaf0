//! A rig's queue of labelled issues, as the patrol last found it.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::notify;
use crate::store::Document;

/// As of the last look at a rig's issues.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Intake {
    /// Labelled issues that have no worker.
    pub queued: usize,
    /// Why none of them is claimed, though there is room.
    pub obstacle: Option<String>,
}

impl Document for Intake {
    const KIND: &'static str = "intake";
    const IS_REBUILT: bool = true;
}

pub fn condition(rig: &str) -> String {
    format!("claims:{rig}")
}

pub fn forget(context: &Context, rig: &str) -> Result<()> {
    notify::resolve(context, &condition(rig))?;
    context.store.delete::<Intake>(rig)
}
