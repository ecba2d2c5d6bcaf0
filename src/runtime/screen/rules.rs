//! The `[screen]` table of a runtime: how its screen is laid out, and what each look of it means.

use serde::Deserialize;

use super::pattern::Pattern;
use crate::runtime::state::State;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ScreenRules {
    /// Each form of the live input box, up to the end of the screen, with the groups `input`, `footer` and `occupied`.
    pub input_box: Vec<Pattern>,
    /// A box with this footer is a field of a dialog.
    pub dialog_footer: Option<Pattern>,
    /// What an empty box shows, if that is not dim.
    pub placeholder: Option<Pattern>,
    /// What the box shows in place of a long paste.
    pub collapsed_paste: Option<Pattern>,
    /// A line that starts a block of the conversation.
    pub block: Option<Pattern>,
    /// A block that the user wrote.
    pub user_block: Option<Pattern>,
    /// A block, such as a tip, that may follow the one that tells the state.
    pub aside: Option<Pattern>,
    /// A block that is not the agent's output, such as a spinner.
    pub noise: Option<Pattern>,
    /// What moves within a block while nothing happens.
    pub timers: Option<Pattern>,
    /// Its first group counts the tokens received.
    pub tokens: Option<Pattern>,
    /// A line that starts a question or a menu.
    pub panel: Option<Pattern>,
    /// A line of a menu. Its groups are `label` and `selected`.
    pub option: Option<Pattern>,
    pub rules: Vec<ScreenRule>,
}

/// The first rule whose conditions all hold gives the state.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScreenRule {
    pub name: String,
    pub state: State,
    pub title: Option<Pattern>,
    // These hold only while there is a live input box.
    pub last: Option<Pattern>,
    pub footer: Option<Pattern>,
    pub draft: Option<bool>,
    // These hold only while there is none.
    pub panel: Option<Pattern>,
    pub before_cursor: Option<Pattern>,
    #[serde(default)]
    pub detail: Detail,
    /// The label of the option that trusts the folder, in a dialog, or that closes an error's menu.
    pub choose: Option<Pattern>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Detail {
    #[default]
    None,
    /// The turn goes on, as the CLI is trying again by itself.
    Retrying,
    /// A person has called off the CLI's wait for a usage limit.
    Cancelled,
    /// A limit is over, and the CLI says that it will go on by itself.
    AboutToContinue,
    /// The CLI has stopped what it took for a loop.
    Looping,
}

impl ScreenRules {
    pub fn check(&self) -> Result<(), String> {
        let boxes = self.input_box.iter().map(|pattern| ("input_box", pattern, "input"));
        for (key, pattern, group) in
            boxes.chain(self.option.iter().map(|pattern| ("option", pattern, "label")))
        {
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
    fn check(&self) -> Result<(), &'static str> {
        let needs_box = self.last.is_some() || self.footer.is_some() || self.draft.is_some();
        let needs_no_box = self.panel.is_some() || self.before_cursor.is_some();
        match (needs_box, needs_no_box) {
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
