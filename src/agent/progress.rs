//! Whether an agent has printed anything of its own. The echo of a nudge is not its own.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::address;
use super::record::Run;
use crate::context::Context;
use crate::text;

/// Fingerprints of a pane or log, with the echoes left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    whole: String,
    /// A nudge typed onto an unfinished line turns that line into an echo.
    without_last_line: String,
}

impl Trace {
    pub fn take(context: &Context, run: &Run) -> anyhow::Result<Trace> {
        let output = context.host(run.seat.mode).output(&run.seat)?;
        let is_sender =
            |name: &str| address::is_gts_own(name) || address::mailbox(&context.config, name).is_ok();
        Ok(Trace::of(&output, is_sender))
    }

    pub fn of(output: &str, is_sender: impl Fn(&str) -> bool) -> Trace {
        let is_echo = |line: &str| {
            line.split("[from ")
                .skip(1)
                .any(|rest| rest.split_once(']').is_some_and(|(name, _)| is_sender(name)))
        };
        let lines: Vec<&str> =
            output.lines().map(str::trim_end).filter(|line| !line.is_empty() && !is_echo(line)).collect();
        let fingerprint = |lines: &[&str]| text::hex(&Sha256::digest(lines.join("\n"))[..12]);
        Trace {
            whole: fingerprint(&lines),
            without_last_line: fingerprint(&lines[..lines.len().saturating_sub(1)]),
        }
    }

    pub fn has_moved_since(&self, earlier: &Trace) -> bool {
        self.whole != earlier.whole && self.whole != earlier.without_last_line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_agents_own_output_is_progress() {
        let cases = [
            ("a\n", "a\n[from boot] wake\n[from boot] wake\n\n", false),
            ("a\n", "a\n[from boot] wake\ngot: [from boot] wake\n", false),
            ("a\nthinking...", "a\nthinking...[from boot] wake\n", false),
            ("a\n> ", "a\n> [from boot] wake\n> ", false),
            ("a\n", "a\n[from boot] wake\non it\n", true),
            ("a\n", "a\na\n", true),
            ("a\n10%", "a\n20%", true),
            ("a\n", "a\n[from cache] built\n", true),
        ];
        for (before, after, moved) in cases {
            let trace = |output| Trace::of(output, |name| name == "boot");
            assert_eq!(trace(after).has_moved_since(&trace(before)), moved, "{after:?}");
        }
    }
}
