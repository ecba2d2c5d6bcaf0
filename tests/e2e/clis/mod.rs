//! The real agent CLIs, at their pinned versions, against the model stub.

/// Runs a test with each CLI.
macro_rules! with_each_cli {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::clis::lab::Cli;

            #[test]
            fn claude() {
                super::$test(Cli::Claude);
            }

            #[test]
            fn codex() {
                super::$test(Cli::Codex);
            }

            #[test]
            fn gemini() {
                super::$test(Cli::Gemini);
            }
        }
    )+};
}

mod adoption;
mod conversation;
mod delivery;
mod errors;
mod lab;
mod questions;
mod stalls;
mod tiers;
mod worker;
