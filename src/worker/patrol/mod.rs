//! The patrol's work for a rig: claiming issues, and advancing each worker until it has to wait.

pub mod advance;
pub mod approval;
pub mod base_trial;
pub mod checkout;
pub mod ci_output;
pub mod claim;
mod comment_commands;
mod consent;
mod decide;
mod feedback;
mod handovers;
mod heavy;
mod merging;
mod outcome;
pub mod publish;
mod pull;
mod readiness;
pub mod rebasing;
mod remote;
mod rerun;
pub mod rig_workers;
mod steps;
mod writers;
