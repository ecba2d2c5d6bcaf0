//! The Deacon: the long-running patrol, its heartbeat, and its checks on agents.

pub mod age;
pub mod attention;
pub mod digest;
pub mod health;
pub mod heartbeat;
pub mod heartbeat_summary;
mod memory;
pub mod patrol;
pub mod rest;
pub mod rig_threads;
pub mod steps;
