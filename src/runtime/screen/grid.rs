//! Parsing the output of `tmux capture-pane -e` into rows of characters, each with its colours.

use std::ops::Range;

use anstyle_parse::{DefaultCharAccumulator, Params, Parser, Perform};
use unicode_width::UnicodeWidthChar;

use super::pattern::Pattern;

/// The colour of a character.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Colour {
    #[default]
    Default,
    /// An entry of the 256-colour palette.
    Index(u16),
    Rgb([u16; 3]),
}

/// One character of a screen, with the way that it is drawn.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct GridCell {
    pub character: char,
    pub colour: Colour,
    pub background: Colour,
    pub is_bold: bool,
    pub is_dim: bool,
    pub is_inverse: bool,
}

/// The text of a screen, with the attributes of each character.
pub struct Grid {
    /// The text, with one line for each row down to the last that is not empty. Lines have no trailing spaces.
    pub text: String,
    pub has_colour: bool,
    /// One cell for each character of `text`.
    pub cells: Vec<GridCell>,
}

/// The text of an input box, split by who wrote it.
pub struct BoxText {
    pub typed: String,
    /// A hint or a suggestion, which nobody typed.
    pub ghost: String,
}

impl Grid {
    pub fn parse(capture: &str) -> Grid {
        let mut parser = Parser::<DefaultCharAccumulator>::new();
        let mut painter = Painter::default();
        for byte in capture.bytes() {
            parser.advance(&mut painter, byte);
        }
        painter.into_grid()
    }

    /// Returns the grid without a `sidebar` and without the `margin` of each row. See `ScreenRules` for both.
    pub fn cropped(self, sidebar: &Option<Pattern>, margin: &Option<Pattern>) -> Grid {
        let edge = sidebar
            .as_ref()
            .and_then(|it| it.find_iter(&self.text).last())
            .map(|it| self.position(it.start()).0);
        if edge.is_none() && margin.is_none() {
            return self;
        }
        let mut painter = Painter { has_colour: self.has_colour, ..Painter::default() };
        for (line, cells) in self.text.split('\n').zip(self.cells.split(|cell| cell.character == '\n')) {
            let kept = margin.as_ref().and_then(|it| it.find(line)).map_or(line, |it| &line[..it.start()]);
            painter.cells.extend(&cells[..within(kept.chars(), edge.unwrap_or(usize::MAX)).count()]);
            painter.execute(b'\n');
        }
        painter.into_grid()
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
        // Two spaces of padding are enough, because more would tell the rules nothing new.
        within(line.chars().chain([' ', ' ']), column).collect()
    }

    /// Splits a range of `text` into typed text and ghost text.
    ///
    /// Dim text is always ghost text. Grey text is too if `grey_is_ghost`, but only from the cursor to the end, because
    /// a CLI never draws a hint before the cursor or before typed text. The cursor may be drawn on the first letter of
    /// either, which hides that letter's style.
    pub fn box_text(
        &self,
        range: Range<usize>,
        cursor: Option<(usize, usize)>,
        grey_is_ghost: bool,
    ) -> BoxText {
        let cells = self.cells_in(range.clone());
        let at_cursor = match cursor {
            Some(cursor) => self.index_of(cursor, range),
            None => cells.iter().position(|cell| cell.is_inverse),
        };
        let is_faint = |cell: &GridCell| cell.is_dim || (grey_is_ghost && cell.colour.is_grey());
        let hint_start = at_cursor.filter(|index| {
            let after_cursor = &cells[index + usize::from(cells[*index].is_inverse)..];
            let mut letters = after_cursor.iter().filter(|cell| !cell.character.is_whitespace()).peekable();
            letters.peek().is_some() && letters.all(is_faint)
        });
        let mut split = BoxText { typed: String::new(), ghost: String::new() };
        for (index, cell) in cells.iter().enumerate() {
            let is_ghost = cell.is_dim || hint_start.is_some_and(|start| index >= start);
            if is_ghost { &mut split.ghost } else { &mut split.typed }.push(cell.character);
        }
        split
    }

    /// Returns true if all the letters in a range of `text` have the same colour, and it is not the default or a grey.
    pub fn is_in_one_hue(&self, range: Range<usize>) -> bool {
        let letters = self.cells_in(range).iter().filter(|cell| !cell.character.is_whitespace());
        let mut colours = letters.map(|cell| cell.colour);
        let first = colours.next().unwrap_or_default();
        first != Colour::Default && !first.is_grey() && colours.all(|colour| colour == first)
    }

    /// Returns true if the letters in a range of `text` all have one colour other than `usual`. The first letter is left
    /// out, as the cursor may be drawn on it.
    pub fn is_set_off_from(&self, usual: Colour, range: Range<usize>) -> bool {
        let letters = self.cells_in(range).iter().skip(1).filter(|cell| !cell.character.is_whitespace());
        let mut colours = letters.map(|cell| cell.colour);
        colours.next().is_some_and(|first| first != usual && colours.all(|colour| colour == first))
    }

    /// Returns true if a character in a range of `text` is in reverse video, as a cursor that a program draws itself is.
    pub fn has_inverse(&self, range: Range<usize>) -> bool {
        self.cells_in(range).iter().any(|cell| cell.is_inverse)
    }

    /// Returns the way in which the character at a byte offset into `text` is drawn.
    pub fn style_at(&self, offset: usize) -> GridCell {
        self.cells_in(offset..self.text.len()).first().copied().unwrap_or_default()
    }

    fn cells_in(&self, range: Range<usize>) -> &[GridCell] {
        &self.cells[self.text[..range.start].chars().count()..][..self.text[range].chars().count()]
    }

    /// Returns how many characters of a range of `text` come before the one at `position`, if that one is in the range.
    fn index_of(&self, position: (usize, usize), range: Range<usize>) -> Option<usize> {
        let (mut column, mut row) = self.position(range.start);
        self.text[range].chars().position(|character| {
            let is_here = (column, row) == position;
            (column, row) = if character == '\n' { (0, row + 1) } else { (column + width(character), row) };
            is_here
        })
    }
}

impl Colour {
    /// Returns true for a grey, perhaps slightly tinted, that is neither nearly black nor nearly white.
    fn is_grey(self) -> bool {
        match self {
            Colour::Default => false,
            Colour::Index(index) => matches!(index, 7 | 8 | 59 | 102 | 145 | 188 | 236..=252),
            Colour::Rgb([red, green, blue]) => {
                let (darkest, brightest) = (red.min(green).min(blue), red.max(green).max(blue));
                brightest - darkest <= 16 && darkest >= 48 && brightest <= 215
            }
        }
    }
}

/// Returns as many of the first `characters` as fit into this number of `columns`.
fn within(characters: impl Iterator<Item = char>, columns: usize) -> impl Iterator<Item = char> {
    let mut used = 0;
    characters.take_while(move |character| {
        used += width(*character);
        used <= columns
    })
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
    fn into_grid(mut self) -> Grid {
        self.trim(&[' ', '\n']);
        let text = self.cells.iter().map(|cell| cell.character).collect();
        Grid { text, has_colour: self.has_colour, cells: self.cells }
    }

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
                [1] => self.pen.is_bold = true,
                [22] => (self.pen.is_bold, self.pen.is_dim) = (false, false),
                [49] => self.pen.background = Colour::Default,
                [code @ (40..=47 | 100..=107)] => {
                    self.pen.background = Colour::Index(if *code < 100 { code - 40 } else { code - 100 + 8 });
                }
                [7] => self.pen.is_inverse = true,
                [27] => self.pen.is_inverse = false,
                [39] => self.pen.colour = Colour::Default,
                [code @ (30..=37 | 90..=97)] => {
                    self.pen.colour = Colour::Index(if *code < 90 { code - 30 } else { code - 90 + 8 });
                    self.has_colour = true;
                }
                // The numbers that specify a colour are consumed, so that they are not read as attributes.
                [layer @ (38 | 48 | 58)] => {
                    let mut number = || codes.next().and_then(|code| code.first().copied()).unwrap_or(0);
                    let colour = match number() {
                        2 => Colour::Rgb([number(), number(), number()]),
                        _ => Colour::Index(number()),
                    };
                    match layer {
                        38 => self.pen.colour = colour,
                        48 => self.pen.background = colour,
                        _ => {}
                    }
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
        grid.box_text(0..grid.text.len(), None, false).typed
    }

    #[test]
    fn ghost_text_is_dim_and_may_start_under_the_cursor() {
        assert_eq!(without_ghost_text("\x1b[7mr\x1b[0;2mun it"), "");
        assert_eq!(without_ghost_text("\x1b[7mr\x1b[0mun it"), "run it");
        assert_eq!(without_ghost_text("\x1b[7mx"), "x");
        assert_eq!(without_ghost_text("ru\x1b[2mn it\x1b[22m!"), "ru!");
    }

    #[test]
    fn grey_text_is_ghost_text_only_from_the_cursor_to_the_end() {
        for (capture, column, typed) in [
            ("\x1b[7mr\x1b[0;90mun it", 0, ""),
            ("\x1b[7mr\x1b[0;38;5;240mun\x1b[39m \x1b[38;5;240mit", 0, ""),
            ("\x1b[38;2;102;102;102mrun it", 0, ""),
            ("ru\x1b[90mn it", 2, "ru"),
            ("\x1b[90mrun it", 6, "run it"),
            ("\x1b[7mr\x1b[0;90mun\x1b[39m it", 0, "run it"),
            ("\x1b[7m/\x1b[0;38;5;153mhelp", 0, "/help"),
            ("\x1b[7m/\x1b[0;38;2;177;185;249mhelp", 0, "/help"),
            ("\x1b[7mr\x1b[0;48;5;240mun it", 0, "run it"),
        ] {
            let grid = Grid::parse(capture);
            assert_eq!(
                grid.box_text(0..grid.text.len(), Some((column, 0)), true).typed,
                typed,
                "{capture:?}"
            );
        }
        assert_eq!(without_ghost_text("\x1b[7mr\x1b[0;90mun it"), "run it");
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
