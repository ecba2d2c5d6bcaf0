//! Reading the options of a question from the screen, and the `[screen.question]` table that says how. This module does
//! no I/O.

use serde::Deserialize;
use unicode_width::UnicodeWidthStr;

use super::layout::ScreenPassage;
use super::pattern::{Pattern, finds};

/// The characters that frame a panel or show its scroll bar.
const FRAME: &str = "─│╭╮╰╯╌▔█▄▀▲▼";

/// The `[screen.question]` table of a runtime. A CLI that has one selects an option as soon as its digit is pressed.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QuestionRules {
    /// The first line of an option. Its groups are `number`, `label` and `selected`.
    pub option: Pattern,
    /// The labels that agree this once. The first pattern that matches exactly one label decides.
    #[serde(default)]
    pub yes: Vec<Pattern>,
    /// The labels that refuse this once, in the same form.
    #[serde(default)]
    pub no: Vec<Pattern>,
    /// The label of an option that opens a text field or an editor.
    pub needs_terminal: Option<Pattern>,
    /// A line that only explains the keys.
    pub hint: Option<Pattern>,
    /// A line that says that a part of the question is not shown.
    pub cut: Option<Pattern>,
    /// A panel in which a text field has the keyboard.
    pub typing_panel: Option<Pattern>,
    /// The cursor's row, up to the cursor, while a text field has the keyboard.
    pub typing_before_cursor: Option<Pattern>,
    #[serde(default)]
    pub keys: Vec<UnnumberedOption>,
}

/// An answer that has no numbered line on the screen, such as the key that submits a form.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UnnumberedOption {
    pub label: String,
    /// A pattern for the panels that offer this answer.
    pub panel: Pattern,
    /// A pattern for those among them that do not, because they have a numbered option for it.
    pub unless: Option<Pattern>,
    pub key: OptionKey,
}

/// The key of an `UnnumberedOption`.
#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
pub enum OptionKey {
    /// tmux's name for the key.
    Named(String),
    /// The digit that comes this many places after the last of the model's own choices.
    AfterChoices { after_choices: usize },
}

/// A question as the screen shows it.
#[derive(Clone, Debug, Default)]
pub struct Menu {
    /// The lines above the options, without frames.
    pub prose: Vec<String>,
    /// The numbered options that are in view. Their numbers are consecutive, but a list that has scrolled may not
    /// start at 1.
    pub options: Vec<MenuOption>,
    pub unnumbered: Vec<UnnumberedOption>,
    /// Whether the screen says that it leaves out a part of the question.
    pub is_cut: bool,
    /// Whether a text field has the keyboard, so that a digit would be typed into it.
    pub is_in_text_field: bool,
}

/// One numbered option.
#[derive(Clone, Debug, PartialEq)]
pub struct MenuOption {
    pub number: usize,
    pub label: String,
    /// The explanation beside or below the label, which may be empty.
    pub description: String,
    is_selected: bool,
}

/// An option, and where it is in the panel.
struct OptionLine {
    index: usize,
    label_column: usize,
    option: MenuOption,
}

/// Reads the question in `panel`. Returns `None` if the panel offers no answer that takes only one key.
pub(super) fn read(panel: &ScreenPassage, before_cursor: &str, rules: &QuestionRules) -> Option<Menu> {
    let lines = &panel.lines;
    let mut found =
        Vec::from_iter(lines.iter().enumerate().filter_map(|(index, line)| option_on(index, line, rules)));
    // A plan or a command above the options may have a numbered list of its own, so only the last list counts.
    let first = (1..found.len()).rfind(|at| found[*at].option.number != found[at - 1].option.number + 1);
    found.drain(..first.unwrap_or(0));
    if found.iter().filter(|it| it.option.is_selected).count() != 1 {
        found.clear();
    }
    let prose_end = found.first().map_or(lines.len(), |first| first.index);
    let ends = Vec::from_iter(found.iter().skip(1).map(|next| next.index).chain([lines.len()]));
    let width = lines.iter().map(|line| unframed(line).trim_end().width()).max().unwrap_or_default();
    let options =
        found.into_iter().zip(ends).map(|(it, end)| with_lines_below(it, &lines[..end], width, rules));
    let prose = lines[..prose_end].iter().map(|line| single_spaced(&unframed(line)));
    let menu = Menu {
        prose: prose.filter(|line| !line.is_empty() && !finds(&rules.hint, line)).collect(),
        options: options.collect(),
        unnumbered: rules
            .keys
            .iter()
            .filter(|option| panel.matches(&option.panel) && !panel.is(&option.unless))
            .cloned()
            .collect(),
        is_cut: lines.iter().any(|line| finds(&rules.cut, line)),
        is_in_text_field: panel.is(&rules.typing_panel) || finds(&rules.typing_before_cursor, before_cursor),
    };
    (!menu.options.is_empty() || !menu.unnumbered.is_empty()).then_some(menu)
}

fn option_on(index: usize, line: &str, rules: &QuestionRules) -> Option<OptionLine> {
    let found = rules.option.captures(line)?;
    let label = found.name("label")?;
    let text = unframed(label.as_str());
    // A description on the same line stands in a column of its own.
    let (text, description) = text.trim().split_once("  ").unwrap_or((text.trim(), ""));
    let option = MenuOption {
        number: found.name("number")?.as_str().parse::<u8>().ok()?.into(),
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

fn single_spaced(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ")
}

/// Returns `text` without white space and frames, which is the same however a screen has wrapped it.
pub fn squeezed(text: &str) -> String {
    text.chars().filter(|character| !character.is_whitespace() && !FRAME.contains(*character)).collect()
}
