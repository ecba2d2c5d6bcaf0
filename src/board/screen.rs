//! An agent's screen as the page shows it: runs of text with their colours, in characters that every phone can draw.

use serde_json::{Value, json};

use crate::runtime::screen::grid::{Colour, Grid, GridCell};
use crate::text;

const SCREEN_LINES: usize = 50;
/// The most bytes of output that are read.
const BYTES_READ: usize = 64 << 10;
/// The most characters of one line that are shown.
const LONGEST_LINE: usize = 500;
/// The symbols outside ASCII that common monospace fonts have, besides letters and the lines and blocks that are listed
/// in `drawable`.
const COMMON_SYMBOLS: &str = "←↑→↓↔↕■□▪▫▲►▼◄◊○●◦•·…‹›–—‘’“”†√∞≈≠≡≤≥▀▄█▌▐░▒▓";
/// The symbols that the CLIs draw and many fonts lack, each group with its stand-in.
const STAND_INS: [(&str, char); 13] = [
    ("⎿╰⌙", '└'),
    ("╭", '┌'),
    ("╮", '┐'),
    ("╯", '┘'),
    ("╌╍┄┈━▔▁⎯", '─'),
    ("▎▏▕┃╎┆", '│'),
    ("❯⏵▸▶➜⧉", '›'),
    ("✔✓☑✅", '√'),
    ("✗✕✘☒❌", '×'),
    ("⏺◉◼◐◑◒◓", '●'),
    ("◯☐◻◇⊶⊷", '○'),
    ("⚠✋", '!'),
    ("ℹⓘ", 'i'),
];

/// Converts the end of a screen or a log to a list of runs, each `[text, colour, background, effects]`. A colour is an
/// index into the terminal's palette, a list of red, green and blue, or null.
pub fn to_runs(printed: &str) -> Value {
    let grid = Grid::parse(text::tail(printed, BYTES_READ));
    let mut lines = Vec::from_iter(grid.cells.split(|cell| cell.character == '\n'));
    // Blank lines are merged, because the gap between a full-screen CLI's output and its input box would fill the view.
    lines.dedup_by(|line, before| line.is_empty() && before.is_empty());
    let shown = lines[lines.len().saturating_sub(SCREEN_LINES)..].iter().skip_while(|line| line.is_empty());
    let line_break = GridCell { character: '\n', ..GridCell::default() };
    let cells = Vec::from_iter(shown.flat_map(|line| line.iter().take(LONGEST_LINE).chain([&line_break])));
    cells
        .chunk_by(|one, next| **one == GridCell { character: one.character, ..**next })
        .map(run_json)
        .collect()
}

/// Converts cells that are drawn in the same way, of which there is at least one.
fn run_json(cells: &[&GridCell]) -> Value {
    let GridCell { colour, background, is_bold, is_dim, is_inverse, .. } = *cells[0];
    let [colour, background] = [colour, background].map(|colour| match colour {
        Colour::Default => Value::Null,
        Colour::Index(index) => json!(index),
        Colour::Rgb(parts) => json!(parts),
    });
    let effects = [(is_bold, "bold"), (is_dim, "dim"), (is_inverse, "inverse")];
    let effects = Vec::from_iter(effects.into_iter().filter_map(|(is_on, name)| is_on.then_some(name)));
    json!([
        String::from_iter(cells.iter().map(|cell| drawable(cell.character))),
        colour,
        background,
        effects.join(" ")
    ])
}

/// Returns `character`, or a stand-in if it is a symbol that a phone may show as an empty box. Letters of every script
/// and emoji stay as they are.
fn drawable(character: char) -> char {
    if let Some((_, stand_in)) = STAND_INS.iter().find(|(group, _)| group.contains(character)) {
        return *stand_in;
    }
    match character {
        _ if COMMON_SYMBOLS.contains(character) => character,
        '─' | '│' | '┌' | '┐' | '└' | '┘' | '├' | '┤' | '┬' | '┴' | '┼' | '═'..='╬' => {
            character
        }
        // These are the other lines, the other blocks, and Braille, which spinners are made of.
        '\u{2500}'..='\u{257f}' => '─',
        '\u{2580}'..='\u{259f}' => '█',
        '\u{2800}'..='\u{28ff}' => '·',
        // These are the arrows, technical signs, shapes and dingbats, and the private area that Nerd Fonts use.
        '\u{2190}'..='\u{2bff}' | '\u{e000}'..='\u{f8ff}' | '\u{f0000}'.. => '*',
        _ => character,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colours_are_kept_across_lines_and_rare_symbols_get_stand_ins() {
        let printed = "\n\x1b[31m⏺ red\n\n\n\x1b[1;38;2;1;2;3;48;5;17m⎿ \u{e0a0}世界\x1b[0m   \n\x1b]8;;x\x1b\\a\x07\n\n";
        let expected = json!([
            ["● red", 1, null, ""],
            ["\n\n", null, null, ""],
            ["└ *世界", [1, 2, 3], 17, "bold"],
            ["\na\n", null, null, ""],
        ]);
        assert_eq!(to_runs(printed), expected);
    }
}
