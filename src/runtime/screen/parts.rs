//! Describing how a screen was split, for a person who writes or debugs a runtime's rules.

use serde::Serialize;

use super::grid::Grid;
use super::layout::{Block, BlockRole, Layout};
use super::rules::ScreenRules;
use crate::os::tmux::Capture;

/// One part of a screen.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ScreenPart {
    /// One of `block`, `user_block`, `aside`, `noise`, `last`, `input`, `ghost`, `footer`, `panel` and `before_cursor`.
    pub kind: &'static str,
    /// The part's text, in the form that the rules see.
    pub text: String,
}

/// Returns the parts of a screen, from top to bottom. The block that a rule's `last` condition sees has the kind
/// `last`, whatever its role. A live input box always gives an `input` part, even if nothing is typed in it.
pub fn parts(capture: &Capture, rules: &ScreenRules) -> Vec<ScreenPart> {
    let part = |kind, text| ScreenPart { kind, text };
    let unless_empty = |kind, text: String| (!text.trim().is_empty()).then(|| part(kind, text));
    let block_part = |block: &Block| part(block.role.name(), block.passage.text());
    match Layout::of(
        &Grid::parse(&capture.cells).cropped(&rules.sidebar, &rules.margin),
        capture.cursor,
        rules,
    ) {
        Layout::Prompt(prompt) => {
            let mut parts: Vec<_> = prompt.blocks.iter().map(block_part).collect();
            if let Some(index) = prompt.last_index() {
                parts[index].kind = "last";
            }
            parts.push(part("input", prompt.draft.unwrap_or_default()));
            parts.extend(unless_empty("ghost", prompt.ghost.text()));
            parts.extend(unless_empty("footer", prompt.footer.text()));
            parts
        }
        Layout::Panel { panel, above, before_cursor } => {
            let live = [part("panel", panel.text()), part("before_cursor", before_cursor)];
            above.iter().map(block_part).chain(live).collect()
        }
    }
}

impl BlockRole {
    fn name(self) -> &'static str {
        match self {
            BlockRole::Output => "block",
            BlockRole::User => "user_block",
            BlockRole::Aside => "aside",
            BlockRole::Noise => "noise",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Runtime;

    fn claude_parts(rows: &[&str], cursor: (usize, usize)) -> Vec<String> {
        let capture = Capture { cells: rows.join("\n"), title: String::new(), cursor: Some(cursor) };
        let parts = parts(&capture, &Runtime::load(None, "claude").unwrap().screen);
        parts.iter().map(|part| format!("{}: {}", part.kind, part.text)).collect()
    }

    #[test]
    fn a_conversation_is_listed_from_top_to_bottom() {
        let rows = [
            "❯ Add tax",
            "● I will",
            "  add it.",
            "  ⎿  Interrupted",
            "✻ Adding… (4s)",
            "  ⎿  Some new kind of hint",
            "──────────",
            "❯ /compact \x1b[2m<what to keep>\x1b[0m",
            "──────────",
            "  esc to interrupt",
        ];
        let expected = [
            "user_block: ❯ Add tax",
            "block: ● I will add it.",
            "noise:   ⎿ Interrupted",
            "last: ✻ Adding… (4s)",
            "aside:   ⎿ Some new kind of hint",
            "input: /compact ",
            "ghost: <what to keep>",
            "footer:   esc to interrupt",
        ];
        assert_eq!(claude_parts(&rows, (11, 7)), expected);
    }

    #[test]
    fn a_screen_without_a_box_has_a_panel() {
        let rows = ["❯ Add tax", "──────────", " Proceed?", " ❯ 1. Yes"];
        let expected = ["user_block: ❯ Add tax", "panel: Proceed? ❯ 1. Yes", "before_cursor:  ❯"];
        assert_eq!(claude_parts(&rows, (2, 3)), expected);
    }
}
