//! Tasks: a queue of work for one agent, which needs no GitHub.
//!
//! A task and every later message about it go through the agent's queue of nudges, which types each exactly once. A
//! task's check runs as a step, like a worker's verification.

mod check;
pub mod checklist;
mod ending;
pub mod manual;
mod messages;
pub mod patrol;
mod readiness;
mod rules;

pub use self::check::run as run_check;
pub use self::ending::{commits_so_far, spend_so_far};
pub use self::rules::{Hold, is_question};
