//! Tests with the real agent CLIs, at their pinned versions, against a stub of the model's API.

/// Runs each test function once with each CLI. After `usually claude:` or `usually codex:`, the other two run only in
/// the long tier. Use that for a test of gt's response to a state, since the unit tests read that state from every
/// CLI's saved screens. Gemini is never the usual one, because it costs the most to start.
macro_rules! with_each_cli {
    (usually claude: $($test:ident),+ $(,)?) => {$(
        matrix!(
            $test,
            [claude = crate::clis::lab::Cli::Claude],
            long [codex = crate::clis::lab::Cli::Codex, gemini = crate::clis::lab::Cli::Gemini]
        );
    )+};
    (usually codex: $($test:ident),+ $(,)?) => {$(
        matrix!(
            $test,
            [codex = crate::clis::lab::Cli::Codex],
            long [claude = crate::clis::lab::Cli::Claude, gemini = crate::clis::lab::Cli::Gemini]
        );
    )+};
    ($($test:ident),+ $(,)?) => {$(
        matrix!($test, [
            claude = crate::clis::lab::Cli::Claude,
            codex = crate::clis::lab::Cli::Codex,
            gemini = crate::clis::lab::Cli::Gemini
        ]);
    )+};
}

mod adoption;
mod answers;
mod budgets;
mod conversation;
mod delivery;
mod errors;
mod host;
mod lab;
mod newcomer;
mod own_commands;
mod progress;
mod questions;
mod remedies;
mod rig_roles;
mod stalls;
mod stops;
mod tasks;
mod tiers;
mod turns;
mod usage;
mod worker;
