//! Printing tables with aligned columns.

use std::fmt::Display;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::output;
use crate::overview::Tone;
use crate::text;

const GAP: &str = "  ";

/// One cell of a table: a single line of text, and the tone that sets its colour.
pub struct Cell(String, Tone);

/// Makes a cell with no colour.
pub fn cell(content: impl Display) -> Cell {
    toned(content, Tone::Plain)
}

/// Makes a cell in the colour of `tone`.
pub fn toned(content: impl Display, tone: Tone) -> Cell {
    Cell(text::one_line(&content.to_string()), tone)
}

/// Rows of cells, including the heading row if there is one.
pub struct Table(Vec<Vec<Cell>>);

impl Table {
    /// Makes a table. An empty `heading` adds no heading row.
    pub fn new(heading: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) -> Table {
        let heading = (!heading.is_empty()).then(|| heading.iter().map(cell).collect());
        Table(heading.into_iter().chain(rows).collect())
    }

    pub fn print(&self) {
        self.lines(usize::MAX).into_iter().for_each(output::raw_line);
    }

    /// Returns the table's lines, each cut off at `max_width` terminal columns.
    pub fn lines(&self, max_width: usize) -> Vec<String> {
        let columns = self.0.iter().map(Vec::len).max().unwrap_or(0);
        let widest =
            |column| self.0.iter().filter_map(|row| row.get(column)).map(|cell: &Cell| cell.0.width()).max();
        let widths = Vec::from_iter((0..columns).filter_map(widest));
        let line = |row: &Vec<Cell>| {
            let mut line = String::new();
            let mut left = max_width;
            for (Cell(content, tone), width) in row.iter().zip(&widths) {
                line += &output::paint(&clip(content, left), *tone);
                left = left.saturating_sub(width + GAP.len());
                if left == 0 {
                    break;
                }
                line += &(" ".repeat(width - content.width()) + GAP);
            }
            line.trim_end().to_owned()
        };
        self.0.iter().map(line).collect()
    }
}

/// Shortens `line` to at most `max_width` terminal columns. If anything is cut, the last column is an ellipsis.
pub fn clip(line: &str, max_width: usize) -> String {
    if line.width() <= max_width {
        return line.into();
    }
    let mut used = 0;
    let fits = |character: &char| {
        used += character.width().unwrap_or(0);
        used < max_width
    };
    line.chars().take_while(fits).chain((max_width > 0).then_some('…')).collect()
}

/// Prints `rows` in aligned columns, under `heading` unless that is empty.
pub fn print(heading: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) {
    Table::new(heading, rows).print();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_keep_the_columns_in_line_and_within_the_width() {
        let table = Table::new(
            &["A", "B"],
            [vec![cell("世界"), cell("long note")], vec![cell("x"), cell("世界世界")]],
        );
        assert_eq!(table.lines(99), ["A     B", "世界  long note", "x     世界世界"]);
        assert_eq!(table.lines(10), ["A     B", "世界  lon…", "x     世…"]);
    }
}
