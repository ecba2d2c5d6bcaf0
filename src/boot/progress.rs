//! Judging whether the Deacon has made progress between two of Boot's checks. This module does no I/O.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::agent::rules::progress::OutputDigest;

/// What one check saw of the Deacon's work.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProgressMarks {
    #[serde(flatten)]
    pub pane: OutputDigest,
    /// What the Deacon has reported, if it is an agent CLI that reports its turns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reported: Option<ReportedProgress>,
}

/// What an agent CLI has reported of its work.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReportedProgress {
    /// When the model last thought, spoke or called a tool.
    pub acted_at: Option<DateTime<Utc>>,
    /// When a turn last began, ended or was given a message.
    pub turn_changed_at: Option<DateTime<Utc>>,
    /// The token count on the screen.
    pub tokens: u64,
}

impl ProgressMarks {
    /// Whether the Deacon has done something itself since `earlier`.
    ///
    /// A message or an interruption makes a CLI redraw its conversation, and ends its open call with a result. After
    /// one of those, only an act of the model counts.
    pub fn has_moved_since(&self, earlier: &ProgressMarks) -> bool {
        let has_pane_moved = self.pane.has_moved_since(&earlier.pane);
        let (Some(now), Some(then)) = (&self.reported, &earlier.reported) else { return has_pane_moved };
        let has_acted = now.acted_at.is_some() && now.acted_at != then.acted_at;
        let is_undisturbed = now.turn_changed_at == then.turn_changed_at;
        has_acted || (is_undisturbed && (has_pane_moved || now.tokens > then.tokens))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_wake_or_an_interruption_draws_is_no_progress() {
        let marks = |screen, acted: Option<i64>, turn_changed, tokens| ProgressMarks {
            pane: OutputDigest::of(screen, |_| false),
            reported: Some(ReportedProgress {
                acted_at: acted.and_then(DateTime::from_timestamp_secs),
                turn_changed_at: DateTime::from_timestamp_secs(turn_changed),
                tokens,
            }),
        };
        let earlier = marks("Running", Some(1), 1, 10);
        let cases = [
            ("nothing", marks("Running", Some(1), 1, 10), false),
            ("an interruption", marks("Ran 1 command", None, 2, 0), false),
            ("a wake whose request fails", marks("API Error", Some(1), 2, 0), false),
            ("a wake whose answer stalls", marks("I will", None, 2, 20), false),
            ("a wake that is answered", marks("Running", Some(3), 2, 0), true),
            ("a tool's output", marks("Running 50%", Some(1), 1, 10), true),
            ("thinking", marks("Running", Some(1), 1, 900), true),
        ];
        for (what, later, has_moved) in cases {
            assert_eq!(later.has_moved_since(&earlier), has_moved, "{what}");
        }
    }
}
