//! Splitting a screen into its parts, so that a rule sees only the live ones. This module does no I/O.

use super::grid::{BoxText, Colour, Grid};
use super::pattern::{Pattern, finds};
use super::rules::ScreenRules;

/// The most spaces that may stand between a prompt and the start of its box.
const WIDEST_PADDING: usize = 16;

/// A screen, split into its parts.
pub enum Layout {
    /// A screen with a live input box.
    Prompt(Prompt),
    /// Any other screen: a question, a menu, a shell, or something that the runtime does not describe.
    Panel {
        /// The last panel on the screen.
        panel: ScreenPassage,
        /// The blocks of the conversation just above the panel.
        above: Vec<Block>,
        /// The text of the cursor's row, up to the cursor.
        before_cursor: String,
    },
}

/// A conversation above an input box.
pub struct Prompt {
    /// The blocks of the conversation, such as one message or one tool result, the oldest first.
    pub blocks: Vec<Block>,
    /// Whether the whole last block is in one colour other than grey.
    pub last_is_coloured: bool,
    /// The text typed into the box, which may be only white space. `None` if the box is empty. Shell mode counts as a
    /// draft.
    pub draft: Option<String>,
    /// The hint or suggestion that the box shows.
    pub ghost: ScreenPassage,
    /// The text below the box.
    pub footer: ScreenPassage,
}

/// One block of a conversation.
pub struct Block {
    pub passage: ScreenPassage,
    pub role: BlockRole,
}

/// What a block is, according to the runtime's patterns.
#[derive(Clone, Copy, PartialEq)]
pub enum BlockRole {
    /// The agent wrote the block, or a tool did.
    Output,
    User,
    /// The block, such as a tip or a todo list, may follow the one that shows the state.
    Aside,
    /// The CLI wrote the block, and it may show the state, as a spinner does.
    Noise,
}

/// Consecutive lines of a screen. They may be one text, which the CLI has wrapped at any point.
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
        let mut passages = split(&grid.text, |line, _| finds(&rules.panel, line));
        let start = passages.iter().rposition(|passage| !passage.is(&rules.panel_end)).unwrap_or(0);
        let panel =
            ScreenPassage { lines: passages.drain(start..).flat_map(|passage| passage.lines).collect() };
        Layout::Panel {
            panel,
            above: blocks(&passages.pop().unwrap_or_default().lines.join("\n"), rules),
            before_cursor: cursor.map_or_else(last_line, |cursor| grid.left_of(cursor)),
        }
    }
}

impl Prompt {
    /// Returns the index of the last block that is not an aside.
    pub fn last_index(&self) -> Option<usize> {
        self.blocks.iter().rposition(|block| block.role != BlockRole::Aside)
    }

    /// Returns the last block that is not an aside, or an empty passage if there is none.
    pub fn last(&self) -> &ScreenPassage {
        static EMPTY: ScreenPassage = ScreenPassage { lines: Vec::new() };
        self.last_index().map_or(&EMPTY, |index| &self.blocks[index].passage)
    }

    /// Returns the last block with this role.
    pub fn latest(&self, role: BlockRole) -> Option<&ScreenPassage> {
        self.blocks.iter().rfind(|block| block.role == role).map(|block| &block.passage)
    }

    /// Returns the asides between the last block and the input box.
    pub fn trailing_asides(&self) -> &[Block] {
        &self.blocks[self.last_index().map_or(0, |index| index + 1)..]
    }
}

fn find_prompt(grid: &Grid, cursor: Option<(usize, usize)>, rules: &ScreenRules) -> Option<Prompt> {
    let found = rules.input_box.iter().find_map(|form| form.captures(&grid.text))?;
    let input = found.name("input")?;
    let footer = ScreenPassage::of(found.name("footer").map_or("", |footer| footer.as_str()));
    if footer.is(&rules.dialog_footer) {
        return None;
    }
    let blank_rows =
        grid.text[input.end()..].chars().take_while(|next| *next == '\n').count().saturating_sub(1);
    let (first_column, first_row) = grid.position(input.start());
    let last_row = grid.position(input.end()).1 + blank_rows;
    let fills_screen = found.name("occupied").is_some() && input.end() == grid.text.len();
    let last_row = if fills_screen { usize::MAX } else { last_row };
    let is_parked = |cursor: &(usize, usize)| {
        rules.parks_cursor
            && *cursor == (0, grid.position(grid.text.len()).1 + 1)
            && !grid.has_inverse(input.range())
    };
    let cursor = cursor.filter(|cursor| !is_parked(cursor));
    // A box that the cursor has left is no longer live: its program has exited, or is asking something.
    if cursor.is_some_and(|(_, row)| !(first_row..=last_row).contains(&row)) {
        return None;
    }
    // The spaces after an empty prompt are not captured, so the box may begin further to the right.
    let is_padding =
        |spaces| input.is_empty() && (spaces == 1 || box_begins_after(grid, input.start(), spaces, rules));
    let has_moved = cursor.is_some_and(|(column, row)| {
        row != first_row || (column > first_column && !is_padding(column - first_column))
    });
    let BoxText { typed, ghost } = grid.box_text(input.range(), cursor, rules.grey_ghost_text);
    let typing_colour = found.name("sample").map_or(Colour::Default, |it| grid.style_at(it.start()).colour);
    // On a screen with colours, a real placeholder is dim or has a colour of its own, so the same words in normal text
    // were typed. The exception is a match that starts with a space.
    let is_normal_text = grid.has_colour && grid.style_at(input.start()).colour == typing_colour;
    let is_placeholder = (finds(&rules.placeholder, &typed) && (!is_normal_text || typed.starts_with(' ')))
        || (finds(&rules.coloured_hint, &typed) && grid.is_set_off_from(typing_colour, input.range()));
    let is_empty = !has_moved && (typed.trim().is_empty() || is_placeholder);
    let conversation = &grid.text[..found.get(0)?.start()];
    let mut prompt = Prompt {
        blocks: blocks(conversation, rules),
        last_is_coloured: false,
        ghost: ScreenPassage::of(if is_empty && is_placeholder { &typed } else { &ghost }),
        draft: (!is_empty || found.name("occupied").is_some()).then_some(typed),
        footer,
    };
    let lines = &prompt.last().lines;
    if let (Some(first), Some(last)) = (lines.first(), lines.last())
        && let Some(end) = conversation.rfind(last).map(|start| start + last.len())
        && let Some(start) = conversation[..end].rfind(first)
    {
        prompt.last_is_coloured = grid.is_in_one_hue(start..end);
    }
    Some(prompt)
}

/// Whether a letter that is typed this many `spaces` after `offset` would be the first in the input box.
fn box_begins_after(grid: &Grid, offset: usize, spaces: usize, rules: &ScreenRules) -> bool {
    let (before, after) = grid.text.split_at(offset);
    let typed_in = format!("{before}{}x{after}", " ".repeat(spaces.min(WIDEST_PADDING)));
    let input = rules.input_box.iter().find_map(|form| form.captures(&typed_in)?.name("input"));
    input.is_some_and(|input| input.start() == offset + spaces)
}

/// Splits a conversation into its blocks, and gives each its role.
fn blocks(conversation: &str, rules: &ScreenRules) -> Vec<Block> {
    let mut is_below_spinner = false;
    let with_role = |passage: ScreenPassage| {
        let text = passage.text();
        let hangs_from_spinner = is_below_spinner && text.starts_with(' ');
        is_below_spinner = hangs_from_spinner || finds(&rules.spinner, &text);
        let role = if hangs_from_spinner || finds(&rules.aside, &text) {
            BlockRole::Aside
        } else if finds(&rules.user_block, &text) {
            BlockRole::User
        } else if is_below_spinner || finds(&rules.noise, &text) {
            BlockRole::Noise
        } else {
            BlockRole::Output
        };
        Block { passage, role }
    };
    let starts_one = |line: &str, above: &str| {
        let by_line_above = if above.is_empty() { &rules.separate_block } else { &rules.attached_block };
        finds(&rules.block, line) || finds(by_line_above, line)
    };
    split(conversation, starts_one).into_iter().map(with_role).collect()
}

/// Splits `text` into passages at each line that `starts_one`, which is also given the line above. Blank lines are
/// dropped.
fn split(text: &str, starts_one: impl Fn(&str, &str) -> bool) -> Vec<ScreenPassage> {
    let mut passages: Vec<ScreenPassage> = Vec::new();
    let with_line_above = text.lines().zip([""].into_iter().chain(text.lines()));
    for (line, above) in with_line_above.filter(|(line, _)| !line.is_empty()) {
        match passages.last_mut() {
            Some(passage) if !starts_one(line, above) => passage.lines.push(line.into()),
            Some(_) | None => passages.push(ScreenPassage { lines: vec![line.into()] }),
        }
    }
    passages
}

impl ScreenPassage {
    fn of(text: &str) -> ScreenPassage {
        split(text, |_, _| false).pop().unwrap_or_default()
    }

    /// Returns the passage as one line, without borders. The first line's indentation is kept, because it distinguishes
    /// the CLI's own messages from quoted ones.
    pub fn text(&self) -> String {
        self.joined(" ")
    }

    /// Returns true if `pattern` matches the passage. The lines are also tried joined without spaces, in case they were
    /// wrapped within a word.
    pub fn matches(&self, pattern: &Pattern) -> bool {
        pattern.is_match(&self.text()) || (self.lines.len() > 1 && pattern.is_match(&self.joined("")))
    }

    /// Returns true if the runtime has this pattern, and it matches the passage's `text`.
    pub fn is(&self, pattern: &Option<Pattern>) -> bool {
        pattern.as_ref().is_some_and(|pattern| pattern.is_match(&self.text()))
    }

    /// Returns the lines that are not empty, without borders and with single spaces between their words.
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
