//! The record of the work that a fleet's hosts have handed in for one worker.
//!
//! It outlives the worker's remote step, so that work which arrives after a cancellation, a failure or an eviction is
//! still there for the next attempt.

use serde::{Deserialize, Serialize};

use crate::store::Document;

/// The most handovers that are remembered for one worker. The refs of older ones stay in the clone.
const HANDOVERS_KEPT: usize = 20;

/// A worker's handovers. They are stored under its address.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Handovers {
    /// The last handover of each attempt, with the latest attempt last.
    received: Vec<Handover>,
    /// The latest attempt whose result the town's worktree has taken in. Work of that or an earlier one is out of date.
    settled_fence: u64,
    /// A fingerprint of the uncommitted changes in the town's worktree when its last step was sent.
    pub sent_changes: String,
}

impl Document for Handovers {
    const KIND: &'static str = "handovers";
}

/// The work of one attempt, which is in the town's clone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    pub fence: u64,
    /// The name of the host that did the work.
    pub host: String,
    /// The commit at which the attempt began.
    pub start: String,
    pub commit: String,
    /// The envelope of the bundle in which the work came, or `None` if a host of the first release has pushed it.
    pub envelope: Option<String>,
    /// Whether the work was sent before its verification, so that a later handover of the attempt replaces it.
    pub is_checkpoint: bool,
}

impl Handovers {
    /// Whether `handover` is news. A checkpoint is not, once the same attempt's final handover has arrived.
    pub fn is_news(&self, handover: &Handover) -> bool {
        !self.received.iter().any(|it| it.fence == handover.fence && !it.is_checkpoint)
    }

    pub fn add(&mut self, handover: Handover) {
        self.received.retain(|it| it.fence != handover.fence);
        self.received.push(handover);
        self.received.sort_by_key(|it| it.fence);
        self.received.drain(..self.received.len().saturating_sub(HANDOVERS_KEPT));
    }

    /// The work of the latest attempt that has handed any in.
    pub fn latest(&self) -> Option<&Handover> {
        self.received.last()
    }

    /// The latest work that the town's worktree has yet to take in.
    pub fn pending(&self) -> Option<&Handover> {
        self.latest().filter(|it| it.fence > self.settled_fence)
    }

    /// Notes that the attempt with this fence, and every earlier one, has been dealt with.
    pub fn settle(&mut self, fence: u64) {
        self.settled_fence = self.settled_fence.max(fence);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn handover(fence: u64, is_checkpoint: bool) -> Handover {
        let (host, start, commit, envelope) = Default::default();
        Handover { fence, host, start, commit, envelope, is_checkpoint }
    }

    #[test]
    fn late_work_is_pending_unless_a_later_attempt_has_a_result() {
        let mut handovers = Handovers::default();
        handovers.add(handover(5, false));
        handovers.add(handover(3, false));
        assert_eq!(handovers.pending().map(|it| it.fence), Some(5));
        handovers.settle(7);
        handovers.add(handover(6, false));
        assert_eq!((handovers.pending(), handovers.latest().map(|it| it.fence)), (None, Some(6)));
    }

    #[test]
    fn a_checkpoint_that_arrives_last_does_not_replace_the_final_work() {
        let mut handovers = Handovers::default();
        handovers.add(handover(5, true));
        assert!(handovers.is_news(&handover(5, false)));
        handovers.add(handover(5, false));
        assert!(!handovers.is_news(&handover(5, true)));
    }
}
