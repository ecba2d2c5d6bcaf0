//! Running one step of a worker, in the town or on a fleet's host.

pub mod agent_status;
pub mod assign;
pub mod checks;
pub mod cleanup;
pub mod commands;
pub mod follow;
pub mod own_run;
pub mod requirements;
pub mod setup;
pub mod time_limit;
pub mod trial;
pub mod verification;
