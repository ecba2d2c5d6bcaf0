//! Detecting whether an agent has printed anything new. The terminal's echo of a nudge does not count.

use serde::{Deserialize, Serialize};

use crate::text;

/// The start of the `[from SENDER]` tag on every line of a nudge.
const TAG: &str = "[from ";
const TAIL_BYTES: usize = 200;

/// A short summary of a pane or a log, which leaves out white space and the echoes of nudges.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutputDigest {
    fingerprint: String,
    /// The length in bytes of the agent's own output.
    length: usize,
    /// The last `TAIL_BYTES` of the agent's own output.
    tail: String,
    /// Whether the last line has the echo of a nudge.
    ends_with_echo: bool,
}

impl OutputDigest {
    /// Returns this digest, extended so that it also changes when `more` does.
    pub fn including(mut self, more: &str) -> OutputDigest {
        self.fingerprint += more;
        self
    }

    pub fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    /// Summarises `output`. A `[from NAME]` tag marks an echo only if `is_sender` accepts the name.
    pub fn of(output: &str, is_sender: impl Fn(&str) -> bool) -> OutputDigest {
        let is_tag = |rest: &str| rest.split_once(']').is_some_and(|(name, _)| is_sender(name));
        let mut own_output = String::new();
        let mut last_echo = None;
        let mut ends_with_echo = false;
        for line in output.lines().map(str::trim_end).filter(|line| !line.is_empty()) {
            let tag = line.match_indices(TAG).map(|(at, _)| at).find(|at| is_tag(&line[at + TAG.len()..]));
            let (before, echo) = line.split_at(tag.unwrap_or(line.len()));
            ends_with_echo = tag.is_some();
            // The terminal's echo follows whatever the agent had printed on that line. A second copy of the same echo
            // is only the agent quoting the nudge, so its whole line is skipped. That is why no two of Boot's wakes
            // have the same text.
            if !(ends_with_echo && last_echo.is_some_and(|last| echo.starts_with(last))) {
                own_output.extend(before.split_whitespace());
                last_echo = ends_with_echo.then_some(echo).or(last_echo);
            }
        }
        OutputDigest {
            fingerprint: text::fingerprint(&own_output),
            length: own_output.len(),
            tail: text::tail(&own_output, TAIL_BYTES).into(),
            ends_with_echo,
        }
    }

    /// Returns true if the agent has printed something since `earlier`. Text that an echo has merely scrolled away does
    /// not count.
    pub fn has_moved_since(&self, earlier: &OutputDigest) -> bool {
        let was_scrolled_by_echo =
            self.ends_with_echo && self.length < earlier.length && earlier.tail.ends_with(&self.tail);
        self.fingerprint != earlier.fingerprint && !was_scrolled_by_echo
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_agents_own_output_is_progress() {
        let cases = [
            ("a\n", "a\n[from boot] wake\n[from boot] wake\n\n", false),
            ("a\n", "a\n[from boot] wake\ngot: [from boot] wake.\n", false),
            ("a\nthinking...", "a\nthinking...[from boot] wake\n", false),
            ("1\n2\n3\n", "2\n3\n[from boot] wake\n", false),
            ("x\nx\nx\nx\n", "x\n[from boot] wake\nx\n", true),
            ("....", "....[from boot] wake 1\n....", true),
            ("..[from boot] wake 1\n..", "..[from boot] wake 1\n..[from boot] wake 2\n..", true),
            ("a\n", "a\n[from boot] wake\non it\n", true),
            ("a\n", "a\na\n", true),
            ("a\n10%", "a\n20%", true),
            ("a\n", "a\n[from cache] built\n", true),
        ];
        for (before, after, moved) in cases {
            let digest = |output| OutputDigest::of(output, |name| name == "boot");
            assert_eq!(digest(after).has_moved_since(&digest(before)), moved, "{after:?}");
        }
    }
}
