//! Running one step of a worker, in the town or on a fleet's host.

pub mod assign;
pub mod cleanup;
pub mod commands;
pub mod own_run;
pub mod requirements;
pub mod setup;
pub mod time_limit;
pub mod trial;
pub mod verification;
