//! The result of trying a rig's `setup` and `verify` on its untouched base.

use serde::{Deserialize, Serialize};

use crate::rig::fault::Trouble;
use crate::store::Document;

/// The number under which the trial runs as if it were a worker. No issue has it.
pub const TRIAL_NUMBER: u32 = 0;

/// The rig's latest trial. It is stored under the rig's name.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BaseTrial {
    /// A fingerprint of the settings that were tried.
    pub settings: String,
    /// The base's newest commit when the trial began.
    pub commit: Option<String>,
    pub has_passed: bool,
    /// Why the last trial that ended has failed, if it has.
    pub trouble: Option<Trouble>,
}

impl Document for BaseTrial {
    const KIND: &'static str = "base_trial";
    const IS_REBUILT: bool = true;
}
