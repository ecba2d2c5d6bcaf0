//! Agents: who they are, how they are started, stopped and typed to, and when.

pub mod address;
pub mod caller;
pub mod correspondence;
pub mod deaths;
pub mod definition;
pub mod delivery;
mod hazards;
pub mod launcher;
pub mod leftovers;
pub mod lifecycle;
pub mod manual;
pub mod observe;
pub mod plan;
pub mod progress;
pub mod record;
pub mod requests;
pub mod restarts;
pub mod start;
pub mod supervise;
