//! The real binary, real tmux and real processes, each test in a temporary town.

/// Runs a test with tmux and without.
macro_rules! in_both_modes {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn with_tmux() {
                super::$test(crate::harness::Mode::Tmux);
            }

            #[test]
            fn degraded() {
                super::$test(crate::harness::Mode::Degraded);
            }
        }
    )+};
}

mod advice;
mod backups;
mod bad_input;
mod board;
mod boot;
mod boundaries;
mod bounds;
mod chaos;
mod clis;
mod config;
mod daemon;
mod deacon;
mod degraded;
mod demo;
mod doctor;
mod escalation;
mod first_commands;
mod fleet;
mod handoff;
mod harness;
mod mail;
mod nudge;
mod orphans;
mod package;
mod resources;
mod restarts;
mod rigs;
mod service;
mod sessions;
mod status;
mod store;
mod tmux;
mod watch;
mod workers;
