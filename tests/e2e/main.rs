//! The end-to-end tests. Each one runs the real `gt` binary in a temporary town, with real tmux and real processes.
//! `harness` has the helpers that they share.
//!
//! `scripts/test` picks a tier by the tests' names. The module `smoke` is the fast tier. A test inside any module that
//! is named `long` runs only in the long tier, where `harness::size` also gives the full sizes.

/// Makes a module that has one test for each case, which calls the function `$test` with that case. The cases after
/// `long` run only in the long tier.
macro_rules! matrix {
    ($test:ident, [$($name:ident = $case:expr),+] $(, long [$($long_name:ident = $long_case:expr),+ $(,)?])?) => {
        mod $test {
            use super::*;

            $(#[test]
            fn $name() {
                $test($case);
            })+

            $(mod long {
                use super::*;

                $(#[test]
                fn $long_name() {
                    $test($long_case);
                })+
            })?
        }
    };
}

/// Runs each test function twice, with tmux and without. After `usually with_tmux:` or `usually degraded:`, the other
/// mode runs only in the long tier. Use that for a costly test in which the mode matters little.
macro_rules! in_both_modes {
    (usually with_tmux: $($test:ident),+ $(,)?) => {$(
        matrix!($test, [with_tmux = crate::harness::Mode::Tmux], long [degraded = crate::harness::Mode::Degraded]);
    )+};
    (usually degraded: $($test:ident),+ $(,)?) => {$(
        matrix!($test, [degraded = crate::harness::Mode::Degraded], long [with_tmux = crate::harness::Mode::Tmux]);
    )+};
    ($($test:ident),+ $(,)?) => {$(
        matrix!($test, [with_tmux = crate::harness::Mode::Tmux, degraded = crate::harness::Mode::Degraded]);
    )+};
}

mod advice;
mod agent_add;
mod attach;
mod backups;
mod bad_input;
mod board;
mod boot;
mod boundaries;
mod bounds;
mod channels;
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
mod machine;
mod mail;
mod nudge;
mod orphans;
mod package;
mod resources;
mod restarts;
mod rigs;
mod service;
mod sessions;
mod smoke;
mod stale_signs;
mod status;
mod store;
mod story;
mod tasks;
mod tmux;
mod watch;
mod workers;
