//! Tests with the real agent CLIs, at their pinned versions, against a stub of the model's API.

/// Runs each test function once with Claude Code, Codex and Gemini CLI. After `usually claude:` or `usually codex:`, the
/// other two run only in the long tier. Use that for a test of gt's response to a state, since the unit tests read that
/// state from every CLI's saved screens. Gemini is never the usual one, because it costs the most to start.
macro_rules! with_each_cli {
    ($more:tt usually claude: $($test:ident),+ $(,)?) => {$(
        cli_matrix!($test, [claude = Claude], [codex = Codex, gemini = Gemini], $more);
    )+};
    ($more:tt usually codex: $($test:ident),+ $(,)?) => {$(
        cli_matrix!($test, [codex = Codex], [claude = Claude, gemini = Gemini], $more);
    )+};
    (usually $cli:ident: $($test:ident),+ $(,)?) => {
        with_each_cli!([] usually $cli: $($test),+);
    };
    ($($test:ident),+ $(,)?) => {$(
        cli_matrix!($test, [claude = Claude, codex = Codex, gemini = Gemini], [], []);
    )+};
    ($more:tt $($test:ident),+ $(,)?) => {$(
        cli_matrix!($test, [claude = Claude, codex = Codex, gemini = Gemini], [], $more);
    )+};
}

/// Like `with_each_cli`, and the long tier also runs the test with OpenCode, Copilot CLI, Qwen Code and pi.
macro_rules! with_all_clis {
    ($($given:tt)+) => {
        with_each_cli!([opencode = OpenCode, copilot = Copilot, qwen = Qwen, pi = Pi] $($given)+);
    };
}

/// Runs a test with the CLIs of the first list, and in the long tier with those of the other two.
macro_rules! cli_matrix {
    ($test:ident, [$($name:ident = $cli:ident),+], [], []) => {
        matrix!($test, [$($name = crate::clis::cli::Cli::$cli),+]);
    };
    ($test:ident, [$($name:ident = $cli:ident),+], $([$($long_name:ident = $long_cli:ident),*]),+) => {
        matrix!(
            $test,
            [$($name = crate::clis::cli::Cli::$cli),+],
            long [$($($long_name = crate::clis::cli::Cli::$long_cli,)*)+]
        );
    };
}

mod adoption;
mod answers;
mod budgets;
pub mod cli;
mod conformance;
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
