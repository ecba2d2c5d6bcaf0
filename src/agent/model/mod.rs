//! The stored records and the configuration of an agent.

pub mod activity;
pub mod asks;
pub mod assignment;
pub mod caller;
pub mod conversation;
pub mod definition;
pub mod launched_as;
pub mod lock;
pub mod lookup;
pub mod nudge;
pub mod pane_claim;
pub mod record;
pub mod requests;
pub mod restarts;
pub mod turns;
