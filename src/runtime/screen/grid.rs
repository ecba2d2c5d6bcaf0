//! Parsing the output of `tmux capture-pane -e` into rows of characters, and recording which of them are dim.

use anstyle_parse::{DefaultCharAccumulator, Params, Parser, Perform};
use unicode_width::UnicodeWidthChar;

#[derive(Clone, Copy, Default)]
struct GridCell {
    character: char,
    is_dim: bool,
    is_inverse: bool,
}

/// The text of a screen, with the attributes of each character.
pub struct Grid {
    /// The text, with one line for each row down to the last that is not empty. Lines have no trailing spaces.
    pub text: String,
    pub has_colour: bool,
    /// One cell for each character of `text`.
    cells: Vec<GridCell>,
}

impl Grid {
    pub fn parse(capture: &str) -> Grid {
        let mut parser = Parser::<DefaultCharAccumulator>::new();
        let mut painter = Painter::default();
        for byte in capture.bytes() {
            parser.advance(&mut painter, byte);
        }
        painter.trim(&[' ', '\n']);
        Grid {
            text: painter.cells.iter().map(|cell| cell.character).collect(),
            has_colour: painter.has_colour,
            cells: painter.cells,
        }
    }

    /// Returns the column and the row of a byte offset into `text`.
    pub fn position(&self, offset: usize) -> (usize, usize) {
        let before = &self.text[..offset];
        let line = before.rsplit('\n').next().unwrap_or_default();
        (line.chars().map(width).sum(), before.matches('\n').count())
    }

    /// Returns the text of a row to the left of a column, padded towards that column with up to two spaces.
    pub fn left_of(&self, (column, row): (usize, usize)) -> String {
        let line = self.text.split('\n').nth(row).unwrap_or_default();
        let mut used = 0;
        let fits = |character: &char| {
            used += width(*character);
            used <= column
        };
        // Two spaces of padding are enough, because more would tell the rules nothing new.
        line.chars().chain([' ', ' ']).take_while(fits).collect()
    }

    /// Returns a range of `text` without its ghost text, which is a hint or suggestion that nobody typed. Ghost text is
    /// dim, except that the cursor may be drawn on its first letter.
    pub fn without_ghost_text(&self, range: std::ops::Range<usize>) -> String {
        let cells =
            &self.cells[self.text[..range.start].chars().count()..][..self.text[range].chars().count()];
        let is_ghost = |index: usize| {
            let starts_ghost =
                index == 0 && cells[0].is_inverse && cells.get(1).is_some_and(|next| next.is_dim);
            cells[index].is_dim || starts_ghost
        };
        (0..cells.len()).filter(|index| !is_ghost(*index)).map(|index| cells[index].character).collect()
    }
}

fn width(character: char) -> usize {
    character.width().unwrap_or(0)
}

/// The receiver of the escape-sequence parser's output, which collects the cells.
#[derive(Default)]
struct Painter {
    /// The attributes that the next character gets.
    pen: GridCell,
    has_colour: bool,
    cells: Vec<GridCell>,
}

impl Painter {
    fn trim(&mut self, unwanted: &[char]) {
        while self.cells.pop_if(|cell| unwanted.contains(&cell.character)).is_some() {}
    }
}

impl Perform for Painter {
    fn print(&mut self, character: char) {
        let character = if character == '\u{a0}' { ' ' } else { character };
        self.cells.push(GridCell { character, ..self.pen });
    }

    fn execute(&mut self, control: u8) {
        match control {
            b'\n' => {
                self.trim(&[' ']);
                self.print('\n');
            }
            b'\t' => self.print(' '),
            _ => {}
        }
    }

    fn csi_dispatch(&mut self, params: &Params, _intermediates: &[u8], _ignored: bool, action: u8) {
        let mut codes = params.iter().filter(|_| action == b'm');
        while let Some(code) = codes.next() {
            match code {
                [0] => self.pen = GridCell::default(),
                [2] => self.pen.is_dim = true,
                [22] => self.pen.is_dim = false,
                [7] => self.pen.is_inverse = true,
                [27] => self.pen.is_inverse = false,
                [30..=37 | 90..=97] => self.has_colour = true,
                // The numbers that specify a colour are skipped, so that they are not read as attributes.
                [38 | 48 | 58] => {
                    let numbers = if codes.next() == Some(&[2]) { 3 } else { 1 };
                    codes.nth(numbers - 1);
                    self.has_colour = true;
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn without_ghost_text(capture: &str) -> String {
        let grid = Grid::parse(capture);
        grid.without_ghost_text(0..grid.text.len())
    }

    #[test]
    fn ghost_text_is_dim_and_may_start_under_the_cursor() {
        assert_eq!(without_ghost_text("\x1b[7mr\x1b[0;2mun it"), "");
        assert_eq!(without_ghost_text("\x1b[7mr\x1b[0mun it"), "run it");
        assert_eq!(without_ghost_text("\x1b[7mx"), "x");
        assert_eq!(without_ghost_text("ru\x1b[2mn it\x1b[22m!"), "ru!");
    }

    #[test]
    fn a_two_in_a_colour_is_not_dim() {
        assert_eq!(
            without_ghost_text("\x1b[38;5;2ma\x1b[48;2;2;2;2mb\x1b[38:2::2:2:2mc\x1b[38;5;1;2md"),
            "abc"
        );
    }

    #[test]
    fn columns_count_wide_characters_twice() {
        let grid = Grid::parse("x  \r\n世界 \x1b]8;;http://a\x1b\\link\n\n");
        assert_eq!(grid.text, "x\n世界 link");
        assert_eq!(grid.position(grid.text.find("link").unwrap()), (5, 1));
        assert_eq!((grid.left_of((4, 1)), grid.left_of((2, 0))), ("世界".into(), "x ".into()));
    }
}
