//! Agents: who they are, how they are started, stopped and typed to, and when.

pub mod delivery;
pub mod lifecycle;
pub mod model;
pub mod observe;
pub mod rules;
pub mod watch;
