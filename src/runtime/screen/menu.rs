//! Reading the options of a question from the screen. This module does no I/O.

use unicode_width::UnicodeWidthStr;

use super::grid::Grid;
use super::layout::ScreenPassage;
use super::pattern::{Pattern, finds};
use super::rules::{QuestionRules, ScreenRules, UnnumberedOption};
use crate::text::single_spaced;

/// The characters that frame a panel or show its scroll bar.
const FRAME: &str = "─│┃╭╮╰╯╌▔█▄▀▲▼";

/// A question as the screen shows it.
#[derive(Clone, Debug, Default)]
pub struct Menu {
    /// The lines above the options, without frames.
    pub prose: Vec<String>,
    /// The options that are in view. Their numbers are consecutive, but a list that has scrolled may not
    /// start at 1.
    pub options: Vec<MenuOption>,
    pub unnumbered: Vec<UnnumberedOption>,
    /// Whether the screen says that it leaves out a part of the question.
    pub is_cut: bool,
    /// How many earlier answers the conversation above the question shows.
    pub answers_above: usize,
    /// Whether a text field has the keyboard, so that a digit would be typed into it.
    pub is_in_text_field: bool,
    /// Whether the options have digits. Otherwise one is chosen with the arrow keys and Enter.
    pub has_digits: bool,
    /// Whether the options stand side by side, so that the arrow keys are Left and Right.
    pub is_row: bool,
}

/// One option of a menu.
#[derive(Clone, Debug, PartialEq)]
pub struct MenuOption {
    /// The option's digit or, if it has none, its position.
    pub number: usize,
    pub label: String,
    /// The explanation beside or below the label, which may be empty.
    pub description: String,
    pub is_selected: bool,
}

/// An option, and where it is in the panel.
struct OptionLine {
    index: usize,
    label_column: usize,
    option: MenuOption,
}

/// Reads the question in `panel`, which is a part of `grid`. Returns `None` if the panel offers no answer that
/// takes only one key.
pub(super) fn read(
    grid: &Grid,
    panel: &ScreenPassage,
    before_cursor: &str,
    screen: &ScreenRules,
) -> Option<Menu> {
    let rules = screen.question.as_ref()?;
    let lines = &panel.lines;
    let mut found = rules.row.as_ref().and_then(|pattern| last_row(grid, lines, pattern)).unwrap_or_default();
    let is_row = !found.is_empty();
    if let Some(pattern) = rules.option.as_ref().filter(|_| !is_row) {
        found = last_list(lines, pattern, |above, next| next.option.number == above.option.number + 1);
    }
    let has_digits = !found.is_empty() && !is_row;
    if let Some(pattern) = screen.option.as_ref().filter(|_| found.is_empty()) {
        found = last_list(lines, pattern, |above, next| next.index == above.index + 1);
        found.iter_mut().zip(1..).for_each(|(line, number)| line.option.number = number);
    }
    let prose_end = found.first().map_or(lines.len(), |first| first.index);
    let ends = Vec::from_iter(found.iter().skip(1).map(|next| next.index).chain([lines.len()]));
    let width = lines.iter().map(|line| unframed(line).trim_end().width()).max().unwrap_or_default();
    let whole_option = |(it, end): (OptionLine, usize)| {
        if is_row { it.option } else { with_lines_below(it, &lines[..end], width, rules) }
    };
    let options = found.into_iter().zip(ends).map(whole_option);
    // Options of which none is selected take no digit, so their numbers are left out.
    let without_number = |line: &String| match rules.option.as_ref().and_then(|it| option_on(0, line, it)) {
        Some(found) if prose_end == lines.len() => found.option.label,
        Some(_) | None => single_spaced(&unframed(line)),
    };
    let prose = lines[..prose_end].iter().map(without_number);
    let menu = Menu {
        prose: prose.filter(|line| !line.is_empty() && !finds(&rules.hint, line)).collect(),
        options: options.collect(),
        has_digits,
        is_row,
        unnumbered: rules
            .keys
            .iter()
            .filter(|option| panel.matches(&option.panel) && !panel.is(&option.unless))
            .cloned()
            .collect(),
        is_cut: finds(&rules.cut, &lines.join("\n")),
        answers_above: grid.text.lines().filter(|line| finds(&rules.answered, line)).count(),
        is_in_text_field: panel.is(&rules.typing_panel) || finds(&rules.typing_before_cursor, before_cursor),
    };
    (!menu.options.is_empty() || !menu.unnumbered.is_empty()).then_some(menu)
}

/// Returns the last run of options in which each `follows` the one above, if exactly one of them is selected. A plan or
/// a command further up may have a list of its own.
fn last_list(
    lines: &[String],
    pattern: &Pattern,
    follows: fn(&OptionLine, &OptionLine) -> bool,
) -> Vec<OptionLine> {
    let mut found =
        Vec::from_iter(lines.iter().enumerate().filter_map(|(index, line)| option_on(index, line, pattern)));
    found.drain(..(1..found.len()).rfind(|at| !follows(&found[at - 1], &found[*at])).unwrap_or(0));
    if found.iter().filter(|it| it.option.is_selected).count() == 1 { found } else { Vec::new() }
}

/// Returns the options in the last of the panel's `lines` that `pattern` matches, if exactly one has a background that
/// neither the row nor another option has.
fn last_row(grid: &Grid, lines: &[String], pattern: &Pattern) -> Option<Vec<OptionLine>> {
    let index = lines.iter().rposition(|line| pattern.is_match(line))?;
    let row = pattern.captures(&lines[index])?.name("options")?;
    let start = grid.text.rfind(&lines[index])? + row.start();
    let background = |offset: usize| grid.style_at(start + offset).background;
    // A highlight reaches one space beyond its label, so only the middle of a gap is sure to have the row's colour.
    let of_row = background(row.as_str().find("   ")? + 1);
    let mut offset = 0;
    let mut labels = Vec::new();
    for label in row.as_str().split("   ").map(str::trim).filter(|label| !label.is_empty()) {
        offset += row.as_str()[offset..].find(label)?;
        labels.push((label, background(offset)));
        offset += label.len();
    }
    let stands_out = |own| own != of_row && labels.iter().filter(|(_, other)| *other == own).count() == 1;
    let options = Vec::from_iter(labels.iter().zip(1..).map(|(&(label, own), number)| {
        let option = MenuOption {
            number,
            label: label.into(),
            description: String::new(),
            is_selected: stands_out(own),
        };
        OptionLine { index, label_column: 0, option }
    }));
    Some(options).filter(|options| options.iter().filter(|it| it.option.is_selected).count() == 1)
}

fn option_on(index: usize, line: &str, pattern: &Pattern) -> Option<OptionLine> {
    let found = pattern.captures(line)?;
    let label = found.name("label")?;
    let text = unframed(label.as_str());
    // A description on the same line stands in a column of its own.
    let (text, description) = text.trim().split_once("  ").unwrap_or((text.trim(), ""));
    let option = MenuOption {
        number: found.name("number").map_or(Some(0), |number| number.as_str().parse::<u8>().ok())?.into(),
        label: text.into(),
        description: single_spaced(description),
        is_selected: found.name("selected").is_some(),
    };
    Some(OptionLine { index, label_column: line[..label.start()].width(), option })
}

/// Adds the indented lines below an option to it. Such a line continues the label if its first word would not have
/// fitted into the `width` of the line above, and otherwise is a description.
fn with_lines_below(found: OptionLine, lines: &[String], width: usize, rules: &QuestionRules) -> MenuOption {
    let OptionLine { index, label_column, mut option } = found;
    let is_indented = |line: &str| line.chars().take(label_column).all(|it| it == ' ');
    for pair in lines[index..].windows(2) {
        let [above, line] = [&pair[0], &pair[1]].map(|line| unframed(line));
        let words = single_spaced(&line);
        if words.is_empty() || !is_indented(&line) || finds(&rules.hint, &words) {
            break;
        }
        let first_word = words.split(' ').next().unwrap_or_default();
        let is_wrapped = above.trim_end().width() + 1 + first_word.width() > width;
        let part = if is_wrapped && option.description.is_empty() {
            &mut option.label
        } else {
            &mut option.description
        };
        *part = format!("{part} {words}").trim_start().into();
    }
    option
}

/// Replaces the frame's characters with spaces, so that the columns stay as they are.
fn unframed(line: &str) -> String {
    line.replace(|character| FRAME.contains(character), " ")
}

/// Returns `text` without white space and frames, which is the same however a screen has wrapped it.
pub fn squeezed(text: &str) -> String {
    text.chars().filter(|character| !character.is_whitespace() && !FRAME.contains(*character)).collect()
}
