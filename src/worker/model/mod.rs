//! What is stored about a worker, and how it moves from one status to the next.

pub mod attempt_report;
pub mod comments;
pub mod handover;
pub mod job;
pub mod machine;
pub mod progress;
pub mod remarks;
pub mod remote_step;
pub mod secrets;
pub mod step_kind;
pub mod trial;
pub mod work;
