//! Agents: how they are defined, observed, started, stopped and sent messages, and the rules that decide when.

pub mod delivery;
pub mod lifecycle;
pub mod model;
pub mod observe;
pub mod rules;
pub mod watch;
