//! The decisions about an agent. They are pure functions: they do no I/O, and the time is passed in.

pub mod hazards;
pub mod plan;
pub mod progress;
pub mod question;
pub mod stops;
pub mod verdict;
pub mod watch;
