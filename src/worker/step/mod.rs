//! Running one step of a worker, in the town or on a fleet's host.

pub mod assign;
pub mod cleanup;
pub mod requirements;
pub mod time_limit;
pub mod verification;
