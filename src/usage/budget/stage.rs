//! Deciding how a budget stands. This module does no I/O.
//!
//! Spending leaves a sliding window bit by bit. A stage therefore ends at a lower share than the one at which it begins,
//! or an agent would be stopped, resumed and reported again after every request.

use serde::{Deserialize, Serialize};

/// The share of a budget at which a person is warned. Agents that were stopped go on once spending is below it.
pub const WARNING_SHARE: f64 = 0.8;
/// The share below which a warning is over.
const WARNING_ENDS_BELOW: f64 = 0.5;

/// How much of a budget has been used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BudgetStage {
    #[default]
    Ample,
    NearlyUsed,
    /// The agents that the budget covers may make no requests.
    UsedUp,
}

impl BudgetStage {
    /// Returns the stage that follows this one when `share` of the budget is used.
    pub fn next(self, share: f64) -> BudgetStage {
        match self {
            _ if share >= 1.0 => BudgetStage::UsedUp,
            BudgetStage::UsedUp if share >= WARNING_SHARE => BudgetStage::UsedUp,
            BudgetStage::UsedUp | BudgetStage::NearlyUsed if share >= WARNING_ENDS_BELOW => {
                BudgetStage::NearlyUsed
            }
            _ if share >= WARNING_SHARE => BudgetStage::NearlyUsed,
            _ => BudgetStage::Ample,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::BudgetStage::*;

    #[test]
    fn a_stage_ends_lower_than_it_begins() {
        let night = [
            (0.79, Ample),
            (0.8, NearlyUsed),
            (0.6, NearlyUsed),
            (0.99, NearlyUsed),
            (1.0, UsedUp),
            (0.8, UsedUp),
            (0.79, NearlyUsed),
            (0.9, NearlyUsed),
            (0.49, Ample),
            (7.0, UsedUp),
            (0.0, Ample),
        ];
        night.into_iter().fold(Ample, |stage, (share, expected)| {
            assert_eq!(stage.next(share), expected, "{stage:?} at {share}");
            expected
        });
    }
}
