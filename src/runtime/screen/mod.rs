//! Reading an agent CLI's state from its screen. This module does no I/O.

#[cfg(test)]
mod corpus;
pub mod grid;
pub mod last_words;
mod layout;
pub mod menu;
mod parts;
pub mod pattern;
pub mod reset;
pub mod rules;
#[cfg(test)]
mod tests;

use self::grid::Grid;
use self::layout::{Block, BlockRole, Layout, Prompt, ScreenPassage};
use self::menu::Menu;
pub use self::parts::{ScreenPart, parts};
use self::pattern::{Pattern, without};
use self::rules::{Detail, ScreenRule, ScreenRules};
use super::state::State;
use crate::os::tmux::Capture;
use crate::text;

/// How much of the end of the latest output is kept. It is short enough to stay on a small screen while other lines
/// come and go.
const OUTPUT_KEPT: usize = 200;
/// How many of a turn's last blocks are searched for a usage-limit notice.
const NOTICE_BLOCKS: usize = 3;

/// Everything that was read from one capture of a CLI's screen.
#[derive(Clone, Debug, Default)]
pub struct ScreenReading {
    pub state: State,
    /// The name of the rule that matched. `None` if the screen is not recognised.
    pub rule: Option<String>,
    pub detail: Detail,
    pub input: Input,
    /// Whether the input box is in vim's normal mode, in a CLI that takes no text then.
    pub is_in_normal_mode: bool,
    /// The text of the question, the error or the status line.
    pub words: String,
    /// The text that may say when a usage limit ends.
    pub limit_notice: String,
    /// The end of the agent's latest output, without timers and other parts that change by themselves.
    pub output: String,
    /// The sum of the token counts that are shown for this turn and for its subagents, or 0.
    pub tokens: u64,
    /// The user's latest message, if it is on the screen.
    pub last_message: Option<String>,
    /// How many places below the selected option the rule's `choose` option is. A negative number means above.
    pub steps_to_choice: Option<isize>,
    /// The question that is open, if one key can answer it.
    pub menu: Option<Menu>,
}

/// The state of a CLI's input box.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Input {
    /// The screen shows no live input box, or one that does not write to the main conversation.
    #[default]
    Absent,
    Empty,
    /// The box holds this unsent text.
    Draft(String),
}

/// Returns `printed` without its colours and other escape sequences.
pub fn plain_text(printed: &str) -> String {
    Grid::parse(printed).text
}

/// Returns the last of the model's replies that the screen shows, if the runtime has a pattern for them.
pub fn last_reply(capture: &Capture, rules: &ScreenRules) -> Option<String> {
    let text = plain_text(&capture.cells);
    Some(rules.reply.as_ref()?.captures_iter(&text).last()?.name("reply")?.as_str().trim().into())
}

/// Splits a captured screen into its parts, and applies the first rule that matches.
pub fn read(capture: &Capture, rules: &ScreenRules) -> ScreenReading {
    let grid = Grid::parse(&capture.cells).cropped(&rules.sidebar, &rules.margin);
    let layout = Layout::of(&grid, capture.cursor, rules);
    let rule = rules.rules.iter().find(|rule| rule_matches(rule, &layout, &capture.title));
    let is_question =
        rule.is_none_or(|rule| matches!(rule.state, State::Approval | State::Dialog) && rule.says.is_none());
    let parts = match &layout {
        Layout::Prompt(prompt) => ScreenReading {
            is_in_normal_mode: prompt.footer.is(&rules.normal_mode),
            ..read_prompt(prompt, rule, rules)
        },
        Layout::Panel { panel, above, before_cursor } => ScreenReading {
            menu: is_question.then(|| menu::read(&grid, panel, before_cursor, rules)).flatten(),
            words: panel.bare_lines().collect::<Vec<_>>().join("\n"),
            limit_notice: limit_notice(above, Some(panel), rules),
            steps_to_choice: rule.and_then(|rule| steps_to(rule.choose.as_ref()?, panel, rules)),
            ..ScreenReading::default()
        },
    };
    match rule {
        Some(rule) => ScreenReading {
            state: rule.state,
            rule: Some(rule.name.clone()),
            detail: rule.detail,
            words: rule.says.clone().unwrap_or(parts.words),
            ..parts
        },
        None => parts,
    }
}

/// Returns true if all of the rule's conditions are true of this screen.
fn rule_matches(rule: &ScreenRule, layout: &Layout, title: &str) -> bool {
    let matches_part = |condition: &Option<Pattern>, part: &ScreenPassage| {
        condition.as_ref().is_none_or(|it| part.matches(it))
    };
    let matches_text =
        |condition: &Option<Pattern>, text: &str| condition.as_ref().is_none_or(|it| it.is_match(text));
    matches_text(&rule.title, title)
        && match layout {
            Layout::Prompt(prompt) => {
                !rule.needs_no_box()
                    && rule.draft.is_none_or(|wanted| wanted == prompt.draft.is_some())
                    && rule.last_is_coloured.is_none_or(|wanted| wanted == prompt.last_is_coloured)
                    && matches_part(&rule.footer, &prompt.footer)
                    && matches_part(&rule.ghost, &prompt.ghost)
                    && matches_part(&rule.last, prompt.last())
                    && matches_part(
                        &rule.message,
                        prompt.latest(BlockRole::User).unwrap_or(&ScreenPassage::default()),
                    )
                    && !prompt.trailing_asides().iter().any(|aside| aside.passage.is(&rule.unless_aside))
            }
            Layout::Panel { panel, before_cursor, .. } => {
                !rule.needs_box()
                    && matches_text(&rule.before_cursor, before_cursor)
                    && matches_part(&rule.panel, panel)
            }
        }
}

fn read_prompt(prompt: &Prompt, rule: Option<&ScreenRule>, rules: &ScreenRules) -> ScreenReading {
    let latest = |role| prompt.latest(role).map(ScreenPassage::text);
    let output = without(&rules.timers, &latest(BlockRole::Output).unwrap_or_default());
    let output: String = output.split_whitespace().collect();
    let footer = rule.and_then(|rule| rule.footer.as_ref()).map(|_| &prompt.footer);
    // The box of a dialog writes to a subagent, a search or a new session, so nothing may be typed into it.
    let is_dialog = rule.is_some_and(|rule| matches!(rule.state, State::Dialog | State::Approval));
    ScreenReading {
        input: if is_dialog {
            Input::Absent
        } else {
            prompt.draft.clone().map_or(Input::Empty, Input::Draft)
        },
        limit_notice: limit_notice(&prompt.blocks, footer, rules),
        output: text::tail(&output, OUTPUT_KEPT).into(),
        tokens: tokens(prompt, rules),
        last_message: latest(BlockRole::User),
        words: prompt.last().text().trim().into(),
        ..ScreenReading::default()
    }
}

/// Returns the CLI's own messages about a usage limit in this turn, the latest first, followed by the `live` footer or
/// panel. Other text is left out, because a reply or a status line may name unrelated times.
fn limit_notice(blocks: &[Block], live: Option<&ScreenPassage>, rules: &ScreenRules) -> String {
    let banners = rules.rules.iter().filter(|rule| rule.state == State::RateLimited);
    let fits = |block: &Block, pattern: &Option<Pattern>| {
        pattern.as_ref().is_some_and(|it| block.passage.matches(it))
    };
    let latest =
        this_turn(blocks).iter().rev().filter(|block| block.role != BlockRole::Aside).take(NOTICE_BLOCKS);
    // The wait that an earlier notice names for a retry is over, and is not the limit's.
    let is_past_retry = |place: usize, block: &Block| {
        let mut retries = banners.clone().filter(|rule| rule.detail == Detail::Retrying);
        place > 0 && retries.any(|rule| fits(block, &rule.last) || fits(block, &rule.panel))
    };
    let own = latest
        .enumerate()
        .filter(|(place, block)| {
            banners.clone().any(|rule| fits(block, &rule.last)) && !is_past_retry(*place, block)
        })
        .map(|(_, block)| &block.passage);
    Vec::from_iter(own.chain(live).map(ScreenPassage::text)).join("\n")
}

/// Returns the blocks after the user's latest message.
fn this_turn(blocks: &[Block]) -> &[Block] {
    blocks.rsplit(|block| block.role == BlockRole::User).next().unwrap_or_default()
}

/// Returns the sum of the turn's own token count and those of its subagents.
fn tokens(prompt: &Prompt, rules: &ScreenRules) -> u64 {
    let turn = this_turn(&prompt.blocks).iter().map(|block| &block.passage);
    let own = turn.clone().rev().find_map(|block| count_in(&block.text(), &rules.tokens));
    let rows = turn.chain([&prompt.footer]).flat_map(|passage| &passage.lines);
    rows.filter_map(|row| count_in(row, &rules.subagent_tokens)).chain(own).fold(0, u64::saturating_add)
}

/// Returns the count that `pattern` captures in `text`. It understands the forms `14`, `1,400` and `1.4k`.
fn count_in(text: &str, pattern: &Option<Pattern>) -> Option<u64> {
    let shown = pattern.as_ref()?.captures(text)?.get(1)?.as_str().replace(',', "");
    let (number, unit) = shown.strip_suffix('k').map_or((shown.as_str(), 1.0), |number| (number, 1e3));
    Some((number.parse::<f64>().ok()? * unit) as u64)
}

/// Returns how many places below the selected option the one with `label` is. Returns `None` unless exactly one option
/// is selected and exactly one has the label.
fn steps_to(label: &Pattern, panel: &ScreenPassage, rules: &ScreenRules) -> Option<isize> {
    let option = rules.option.as_ref()?;
    let options: Vec<_> = panel.lines.iter().filter_map(|line| option.captures(line)).collect();
    let only_index = |is_wanted: &dyn Fn(&regex_lite::Captures) -> bool| {
        let mut indexes = (0..options.len()).filter(|index| is_wanted(&options[*index]));
        indexes.next().filter(|_| indexes.next().is_none())
    };
    let wanted =
        only_index(&|option| option.name("label").is_some_and(|found| label.is_match(found.as_str())))?;
    Some(wanted as isize - only_index(&|option| option.name("selected").is_some())? as isize)
}
