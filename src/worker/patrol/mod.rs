//! The patrol's work for a rig: claiming issues, and advancing each worker until it has to wait.

pub mod advance;
pub mod approval;
pub mod checkout;
pub mod claim;
mod consent;
mod decide;
mod feedback;
mod heavy;
mod outcome;
pub mod publish;
mod pull;
mod remote;
pub mod rig_workers;
mod steps;
