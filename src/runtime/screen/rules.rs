//! The `[screen]` table of a runtime: how the CLI's screen is laid out, and which state each kind of screen means.

use serde::Deserialize;

use super::pattern::Pattern;
use crate::runtime::state::State;

/// The patterns that split a CLI's screen into parts, and the rules that read a state from those parts.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ScreenRules {
    /// One pattern for each form of the live input box, through to the end of the screen. The groups are `input`,
    /// `footer`, `occupied`, and `sample` for any text that has the colour of typed text.
    pub input_box: Vec<Pattern>,
    /// A mark that stands at the left edge of a sidebar. That column and those to its right are not read.
    pub sidebar: Option<Pattern>,
    /// The end of a row that is not read, such as a scroll bar.
    pub margin: Option<Pattern>,
    /// The footer of a text field in a dialog. A box with this footer is not the input box.
    pub dialog_footer: Option<Pattern>,
    /// The footer in vim's normal mode, for a CLI that ignores a paste or the keys that clear its box in that mode.
    pub normal_mode: Option<Pattern>,
    /// The hint that an empty box shows, if the CLI does not draw it dim.
    pub placeholder: Option<Pattern>,
    /// A text in the box that is a hint if its colour is not that of typed text.
    pub coloured_hint: Option<Pattern>,
    /// Whether grey text from the cursor to the end of the box is ghost text. Leave it off if a theme may draw typed
    /// text in grey.
    pub grey_ghost_text: bool,
    /// Whether the CLI sometimes leaves the real cursor below its last line, and draws none in inverse video.
    pub parks_cursor: bool,
    /// Whether the screen looks the same while the CLI waits to retry a request as while it works.
    pub hides_retries: bool,
    /// The text that the box shows in place of a long paste.
    pub collapsed_paste: Option<Pattern>,
    /// A line that starts a block of the conversation.
    pub block: Option<Pattern>,
    /// A line that starts a block only if the line above it is not blank, such as a tool's result below its call.
    pub attached_block: Option<Pattern>,
    /// A line that starts a block only if the line above it is blank.
    pub separate_block: Option<Pattern>,
    /// A block that the user wrote.
    pub user_block: Option<Pattern>,
    /// A reply of the model's, as the group `reply` of a match in the whole screen.
    pub reply: Option<Pattern>,
    /// A block, such as a tip, that may follow the block that shows the state.
    pub aside: Option<Pattern>,
    /// A block that is not the agent's output, such as a spinner.
    pub noise: Option<Pattern>,
    /// A block that shows that a turn is in progress. It is noise, and the indented blocks below it are asides.
    pub spinner: Option<Pattern>,
    /// Text within a block that changes while nothing happens.
    pub timers: Option<Pattern>,
    /// The count of tokens received, which the first group captures.
    pub tokens: Option<Pattern>,
    /// A subagent's row, in the conversation or the footer. The first group captures its count of tokens.
    pub subagent_tokens: Option<Pattern>,
    /// A line that starts a question or a menu.
    pub panel: Option<Pattern>,
    /// A panel that is only the end of the one above it.
    pub panel_end: Option<Pattern>,
    /// A line of a menu. Its groups are `label` and `selected`.
    pub option: Option<Pattern>,
    /// How to read and answer a question. Without it, `gt answer` presses nothing.
    pub question: Option<QuestionRules>,
    pub rules: Vec<ScreenRule>,
}

/// The `[screen.question]` table of a runtime. A CLI that has one selects an option as soon as its digit is pressed.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QuestionRules {
    /// The first line of an option. Its groups are `number`, `label` and `selected`.
    pub option: Option<Pattern>,
    /// A row of options side by side, in the group `options`, of which the selected one has another background.
    pub row: Option<Pattern>,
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
    /// A panel that does not show all of the question. Its lines are joined with line breaks.
    pub cut: Option<Pattern>,
    /// A line of the conversation that records an earlier answer.
    pub answered: Option<Pattern>,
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

/// A set of conditions on a screen, and the state that they mean. The first rule whose conditions are all true gives
/// the state.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScreenRule {
    pub name: String,
    pub state: State,
    /// A pattern for the pane's title.
    pub title: Option<Pattern>,
    /// A pattern for the last block of the conversation. The condition needs a live input box.
    pub last: Option<Pattern>,
    /// Whether the whole last block must be in one colour other than grey, or must not. The condition needs a live
    /// input box.
    pub last_is_coloured: Option<bool>,
    /// A pattern for the user's latest message. The condition needs a live input box.
    pub message: Option<Pattern>,
    /// A pattern for the text below the input box. The condition needs a live input box.
    pub footer: Option<Pattern>,
    /// A pattern for the hint or suggestion in the input box. The condition needs a live input box.
    pub ghost: Option<Pattern>,
    /// A pattern that no aside below the last block may match. The condition needs a live input box.
    pub unless_aside: Option<Pattern>,
    /// Whether the input box must hold a draft, or must not. The condition needs a live input box.
    pub draft: Option<bool>,
    /// A pattern for the last panel. The condition needs a screen with no input box.
    pub panel: Option<Pattern>,
    /// A pattern for the cursor's row, up to the cursor. The condition needs a screen with no input box.
    pub before_cursor: Option<Pattern>,
    #[serde(default)]
    pub detail: Detail,
    /// The label of the menu option that `gt` may select: the one that trusts the folder, or that closes an error's
    /// menu.
    pub choose: Option<Pattern>,
    /// What events and alerts say in place of the screen's own words, where those would not explain the state.
    pub says: Option<String>,
}

/// Extra information that a screen rule gives about its state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Detail {
    #[default]
    None,
    /// The turn is still in progress, because the CLI is retrying by itself.
    Retrying,
    /// A person has cancelled the CLI's wait for a usage limit.
    Cancelled,
    /// A usage limit is over, and the CLI says that it will continue by itself.
    AboutToContinue,
    /// The CLI has detected a loop, and stopped it.
    Looping,
}

impl ScreenRules {
    /// Checks that the patterns have the groups that they need, and that each rule is valid.
    pub fn check(&self) -> Result<(), String> {
        let boxes = self.input_box.iter().map(|pattern| ("input_box", pattern, "input"));
        let option = self.option.iter().map(|pattern| ("option", pattern, "label"));
        let groups = ["number", "label", "selected"];
        let numbered = self.question.iter().flat_map(|it| &it.option);
        let numbered = numbered.flat_map(|pattern| groups.map(|group| ("question.option", pattern, group)));
        let row =
            self.question.iter().flat_map(|it| &it.row).map(|pattern| ("question.row", pattern, "options"));
        for (key, pattern, group) in boxes.chain(option).chain(numbered).chain(row) {
            if !pattern.capture_names().any(|name| name == Some(group)) {
                return Err(format!("screen.{key} needs a group named `{group}`, like (?<{group}>.*)"));
            }
        }
        self.rules
            .iter()
            .try_for_each(|rule| rule.check().map_err(|why| format!("the rule {} {why}", rule.name)))
    }
}

impl ScreenRule {
    /// Returns true if the rule has a condition that needs a live input box.
    pub fn needs_box(&self) -> bool {
        let patterns = [&self.last, &self.message, &self.footer, &self.ghost, &self.unless_aside];
        self.draft.is_some()
            || self.last_is_coloured.is_some()
            || patterns.iter().any(|pattern| pattern.is_some())
    }

    /// Returns true if the rule has a condition that needs a screen with no input box.
    pub fn needs_no_box(&self) -> bool {
        self.panel.is_some() || self.before_cursor.is_some()
    }

    fn check(&self) -> Result<(), &'static str> {
        match (self.needs_box(), self.needs_no_box()) {
            _ if !self.state.can_be_on_a_screen() => Err("names a state that no screen can show"),
            (true, true) => Err("mixes conditions for a screen with an input box and for one without"),
            (false, false) if self.title.is_none() => Err("has no condition"),
            _ if self.state == State::Idle && self.draft != Some(false) => {
                Err("needs draft = false to be idle")
            }
            _ => Ok(()),
        }
    }
}
