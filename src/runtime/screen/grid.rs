//! The output of `tmux capture-pane -e`, as rows of characters that know whether they are dim.

use anstyle_parse::{DefaultCharAccumulator, Params, Parser, Perform};
use unicode_width::UnicodeWidthChar;

#[derive(Clone, Copy, Default)]
struct GridCell {
    character: char,
    is_dim: bool,
    is_inverse: bool,
}

pub struct Grid {
    /// One line for each row down to the last that holds anything, without trailing spaces.
    pub text: String,
    pub has_colour: bool,
    /// One for each character of `text`.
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

    /// The column and row of a byte offset into `text`.
    pub fn position(&self, offset: usize) -> (usize, usize) {
        let before = &self.text[..offset];
        let line = before.rsplit('\n').next().unwrap_or_default();
        (line.chars().map(width).sum(), before.matches('\n').count())
    }

    /// What a row holds to the left of a column, padded with spaces up to it.
    pub fn left_of(&self, (column, row): (usize, usize)) -> String {
        let line = self.text.split('\n').nth(row).unwrap_or_default();
        let mut used = 0;
        let fits = |character: &char| {
            used += width(*character);
            used <= column
        };
        // Two spaces tell all that more would.
        line.chars().chain([' ', ' ']).take_while(fits).collect()
    }

    /// A range of `text` without its ghost text: what is dim, and the cursor drawn on its first letter.
    pub fn solid(&self, range: std::ops::Range<usize>) -> String {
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

#[derive(Default)]
struct Painter {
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
                // The numbers of a colour are no attributes.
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

    fn solid(capture: &str) -> String {
        let grid = Grid::parse(capture);
        grid.solid(0..grid.text.len())
    }

    #[test]
    fn ghost_text_is_dim_and_may_start_under_the_cursor() {
        assert_eq!(solid("\x1b[7mr\x1b[0;2mun it"), "");
        assert_eq!(solid("\x1b[7mr\x1b[0mun it"), "run it");
        assert_eq!(solid("\x1b[7mx"), "x");
        assert_eq!(solid("ru\x1b[2mn it\x1b[22m!"), "ru!");
    }

    #[test]
    fn a_two_in_a_colour_is_not_dim() {
        assert_eq!(solid("\x1b[38;5;2ma\x1b[48;2;2;2;2mb\x1b[38:2::2:2:2mc\x1b[38;5;1;2md"), "abc");
    }

    #[test]
    fn columns_count_wide_characters_twice() {
        let grid = Grid::parse("x  \r\n世界 \x1b]8;;http://a\x1b\\link\n\n");
        assert_eq!(grid.text, "x\n世界 link");
        assert_eq!(grid.position(grid.text.find("link").unwrap()), (5, 1));
        assert_eq!((grid.left_of((4, 1)), grid.left_of((2, 0))), ("世界".into(), "x ".into()));
    }
}
