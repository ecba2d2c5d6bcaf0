//! What a fleet's host tells the town about its attempt at a step.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::agent::model::assignment::StepOutcome;
use crate::text;

/// The most lines of an agent's output that are quoted in one line about a setback.
const LINES_QUOTED: usize = 3;

/// A host's report to the town that an attempt has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AttemptReport {
    /// The worker's address.
    pub address: String,
    /// The attempt's fencing token.
    pub fence: u64,
    pub ending: AttemptEnding,
    /// The commit that holds the attempt's work, if there is any.
    pub commit: Option<String>,
    /// The envelope of the bundle that has the commit. A host of the first release sends none: it pushes the commit to
    /// a ref on the remote.
    pub bundle: Option<String>,
    /// The commit at which the attempt began.
    #[serde(default)]
    pub start: String,
    /// The fingerprint of the checks that the verification ran.
    pub checks: Option<String>,
    /// What kept the host from doing the whole step.
    pub setback: Option<Setback>,
    /// A sentence about work that could not be handed in, and is kept on the host.
    pub kept: Option<String>,
}

/// How a host's attempt at a step ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttemptEnding {
    /// The agent has done its part.
    Finished {
        outcome: StepOutcome,
        /// The result of verifying the work on the host, if that was due and ran to its end.
        verification: Option<StepOutcome>,
    },
    /// The worker has failed, as it would have on any machine.
    Failed(String),
    /// The host is at fault, and another may do better.
    Fault(String),
    /// The host returned the step unfinished, through no fault of its own or of the step.
    GivenBack,
}

/// Something that has stopped a step on one host, and that is not due to the worker's change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setback {
    pub kind: SetbackKind,
    pub why: String,
    /// The last lines that the agent or the command printed.
    pub last_lines: Vec<String>,
}

/// The kinds of setback.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetbackKind {
    /// The host is broken or wrongly set up.
    Fault,
    /// A service that the host needs is unavailable.
    Outage,
    /// The host's agent CLI has reached a usage limit, which lasts until the given time if that is known.
    UsageLimit(Option<DateTime<Utc>>),
    /// The host's agent CLI is logged out, is out of credit, or has not been set up.
    Login,
}

impl AttemptReport {
    /// A report that hands in no work.
    pub fn without_work(address: String, fence: u64, ending: AttemptEnding) -> AttemptReport {
        let (commit, bundle, start, checks, setback, kept) = Default::default();
        AttemptReport { address, fence, ending, commit, bundle, start, checks, setback, kept }
    }
}

impl Setback {
    /// The cause on one line, with the end of the output if only that explains it.
    pub fn summary(&self) -> String {
        let printed = self.last_lines.iter().map(|line| line.trim()).filter(|line| !line.is_empty());
        let printed = Vec::from_iter(printed.filter(|_| self.kind == SetbackKind::Fault));
        let quoted = printed[printed.len().saturating_sub(LINES_QUOTED)..].join(" | ");
        let quoted = if quoted.is_empty() { quoted } else { format!(" ({})", text::tail(&quoted, 400)) };
        text::one_line(&format!("{}{quoted}", text::shorten(&self.why, 1000)))
    }
}
