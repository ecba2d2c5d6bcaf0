//! Cuts a screen into its parts, so that a rule sees only the live ones. Pure.

use super::grid::Grid;
use super::pattern::{Pattern, finds};
use super::rules::ScreenRules;

pub enum Layout {
    Prompt(Prompt),
    /// Anything else: a question, a menu, a shell, or a screen that is new to us.
    Panel {
        panel: ScreenPassage,
        above: Vec<ScreenPassage>,
        before_cursor: String,
    },
}

/// A conversation above an input box.
pub struct Prompt {
    pub blocks: Vec<ScreenPassage>,
    /// What is typed into the box, which may be only white space. Shell mode counts as a draft.
    pub draft: Option<String>,
    pub footer: ScreenPassage,
}

/// Lines that may be one text, wrapped anywhere.
#[derive(Clone, Default)]
pub struct ScreenPassage {
    pub lines: Vec<String>,
}

impl Layout {
    pub fn of(grid: &Grid, cursor: Option<(usize, usize)>, rules: &ScreenRules) -> Layout {
        if let Some(prompt) = find_prompt(grid, cursor, rules) {
            return Layout::Prompt(prompt);
        }
        let last_line = || format!("{} ", grid.text.lines().last().unwrap_or_default());
        let mut passages = split(&grid.text, &rules.panel);
        Layout::Panel {
            panel: passages.pop().unwrap_or_default(),
            above: split(&passages.pop().unwrap_or_default().lines.join("\n"), &rules.block),
            before_cursor: cursor.map_or_else(last_line, |cursor| grid.left_of(cursor)),
        }
    }
}

fn find_prompt(grid: &Grid, cursor: Option<(usize, usize)>, rules: &ScreenRules) -> Option<Prompt> {
    let found = rules.input_box.iter().find_map(|form| form.captures(&grid.text))?;
    let input = found.name("input")?;
    let footer =
        split(found.name("footer").map_or("", |footer| footer.as_str()), &None).pop().unwrap_or_default();
    if footer.is(&rules.dialog_footer) {
        return None;
    }
    let blank_rows =
        grid.text[input.end()..].chars().take_while(|next| *next == '\n').count().saturating_sub(1);
    let start = grid.position(input.start());
    let last_row = grid.position(input.end()).1 + blank_rows;
    let fills_screen = found.name("occupied").is_some() && input.end() == grid.text.len();
    let last_row = if fills_screen { usize::MAX } else { last_row };
    // A box that the cursor has left is a picture of one: its program has gone, or asks something.
    if cursor.is_some_and(|(_, row)| !(start.1..=last_row).contains(&row)) {
        return None;
    }
    // The space after an empty prompt is not captured, so the cursor may be one column further.
    let slack = usize::from(input.is_empty());
    let has_moved = cursor.is_some_and(|(column, row)| row != start.1 || column > start.0 + slack);
    let typed = grid.solid(input.range());
    // Where there are colours, a placeholder that is words is dim, and these words were typed.
    let is_placeholder = finds(&rules.placeholder, &typed) && (!grid.has_colour || typed.starts_with(' '));
    let is_empty = !has_moved && (typed.trim().is_empty() || is_placeholder);
    Some(Prompt {
        blocks: split(&grid.text[..found.get(0)?.start()], &rules.block),
        draft: (!is_empty || found.name("occupied").is_some()).then_some(typed),
        footer,
    })
}

/// Blank lines are dropped.
fn split(text: &str, starts_one: &Option<Pattern>) -> Vec<ScreenPassage> {
    let mut passages: Vec<ScreenPassage> = Vec::new();
    for line in text.lines().filter(|line| !line.is_empty()) {
        match passages.last_mut() {
            Some(passage) if !finds(starts_one, line) => passage.lines.push(line.into()),
            Some(_) | None => passages.push(ScreenPassage { lines: vec![line.into()] }),
        }
    }
    passages
}

impl ScreenPassage {
    /// One line, without borders. It keeps its indentation, which tells the CLI's words from quoted ones.
    pub fn text(&self) -> String {
        self.joined(" ")
    }

    /// Also tried as if every line had been broken within a word.
    pub fn matches(&self, pattern: &Pattern) -> bool {
        pattern.is_match(&self.text()) || (self.lines.len() > 1 && pattern.is_match(&self.joined("")))
    }

    pub fn is(&self, pattern: &Option<Pattern>) -> bool {
        pattern.as_ref().is_some_and(|pattern| pattern.is_match(&self.text()))
    }

    pub fn bare_lines(&self) -> impl Iterator<Item = String> {
        let is_gap = |character: char| character == ' ' || "─│╭╮╰╯╌▔█".contains(character);
        let words = move |line: &String| {
            line.split(is_gap).filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
        };
        self.lines.iter().map(words).filter(|line| !line.is_empty())
    }

    fn joined(&self, between: &str) -> String {
        let indentation =
            self.lines.first().map_or(0, |line| line.len() - line.trim_start_matches(' ').len());
        " ".repeat(indentation) + &self.bare_lines().collect::<Vec<_>>().join(between)
    }
}
