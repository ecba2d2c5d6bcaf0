//! The result type of a conditional write.

/// The result of a write that is made only if a condition still holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteOutcome {
    Applied,
    /// The condition did not hold, so nothing was changed.
    Skipped,
}
