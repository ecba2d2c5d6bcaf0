//! The Deacon: the long-running process that checks the agents and the rigs in a loop, called the *patrol*, and writes
//! a heartbeat to show that it is not hung.

pub mod age;
pub mod attention;
pub mod chain_health;
pub mod digest;
pub mod health;
pub mod heartbeat;
pub mod heartbeat_summary;
mod lookout;
mod memory;
pub mod patrol;
pub mod rest;
pub mod rig_threads;
pub mod standing_orders;
pub mod steps;
mod still_terminals;
