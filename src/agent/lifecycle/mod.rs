//! Starting and stopping agents, and recording how their runs end.

pub mod adopt;
pub mod crash_loop;
pub mod deaths;
pub mod ending;
mod exit_error;
mod last_turn;
mod launch_args;
pub mod launcher;
pub mod leftovers;
pub mod manual;
pub mod program;
pub mod resume;
pub mod stagger;
pub mod start;
pub mod stop;
pub mod supervise;
pub mod take_over;
