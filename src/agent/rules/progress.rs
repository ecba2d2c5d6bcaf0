//! Whether an agent has printed anything of its own. The echo of a nudge is not its own.

use serde::{Deserialize, Serialize};

use crate::text;

const TAG: &str = "[from ";
const TAIL_BYTES: usize = 200;

/// A pane or log with the echoes and the white space left out, in brief.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutputDigest {
    fingerprint: String,
    length: usize,
    tail: String,
    ends_with_echo: bool,
}

impl OutputDigest {
    /// The same digest, made to change also when `more` does.
    pub fn including(mut self, more: &str) -> OutputDigest {
        self.fingerprint += more;
        self
    }

    pub fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    pub fn of(output: &str, is_sender: impl Fn(&str) -> bool) -> OutputDigest {
        let is_tag = |rest: &str| rest.split_once(']').is_some_and(|(name, _)| is_sender(name));
        let mut own = String::new();
        let mut last_echo = None;
        let mut ends_with_echo = false;
        for line in output.lines().map(str::trim_end).filter(|line| !line.is_empty()) {
            let tag = line.match_indices(TAG).map(|(at, _)| at).find(|at| is_tag(&line[at + TAG.len()..]));
            let (before, echo) = line.split_at(tag.unwrap_or(line.len()));
            ends_with_echo = tag.is_some();
            // The terminal's echo follows whatever the agent had printed. A second copy is the
            // agent quoting the nudge, which is why no two of Boot's wakes read the same.
            if !(ends_with_echo && last_echo.is_some_and(|last| echo.starts_with(last))) {
                own.extend(before.split_whitespace());
                last_echo = ends_with_echo.then_some(echo).or(last_echo);
            }
        }
        OutputDigest {
            fingerprint: text::fingerprint(&own),
            length: own.len(),
            tail: text::tail(&own, TAIL_BYTES).into(),
            ends_with_echo,
        }
    }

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
            let trace = |output| OutputDigest::of(output, |name| name == "boot");
            assert_eq!(trace(after).has_moved_since(&trace(before)), moved, "{after:?}");
        }
    }
}
