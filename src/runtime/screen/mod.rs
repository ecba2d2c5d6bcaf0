//! What an agent CLI's screen says. Pure.

#[cfg(test)]
mod corpus;
mod grid;
mod layout;
pub mod pattern;
pub mod reset;
pub mod rules;

use self::grid::Grid;
use self::layout::{Layout, Prompt, ScreenPassage};
use self::pattern::{Pattern, without};
use self::rules::{Detail, ScreenRule, ScreenRules};
use super::state::State;
use crate::os::tmux::Capture;
use crate::text;

/// Little enough to stay on a small screen while lines come and go around it.
const OUTPUT_KEPT: usize = 200;
const BLOCKS_OF_A_NOTICE: usize = 3;

#[derive(Clone, Debug, Default)]
pub struct ScreenReading {
    pub state: State,
    pub rule: Option<String>,
    pub detail: Detail,
    pub input: Input,
    /// The question, the error or the status line.
    pub words: String,
    /// Where the time at which a limit ends may be found.
    pub limit_notice: String,
    /// The end of the agent's latest output, without whatever moves by itself.
    pub output: String,
    pub tokens: u64,
    /// The user's latest message, if it is in sight.
    pub last_message: Option<String>,
    /// How many places the option that the rule would choose is below the selected one.
    pub steps_to_choice: Option<isize>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Input {
    #[default]
    Absent,
    Empty,
    Draft(String),
}

/// Without its colours and other escape sequences.
pub fn plain_text(printed: &str) -> String {
    Grid::parse(printed).text
}

pub fn read(capture: &Capture, rules: &ScreenRules) -> ScreenReading {
    let layout = Layout::of(&Grid::parse(&capture.cells), capture.cursor, rules);
    let rule = rules.rules.iter().find(|rule| holds(rule, &layout, &capture.title, rules));
    let parts = match &layout {
        Layout::Prompt(prompt) => read_prompt(prompt, rule, rules),
        Layout::Panel { panel, above, .. } => ScreenReading {
            words: panel.bare_lines().collect::<Vec<_>>().join("\n"),
            limit_notice: limit_notice(above, Some(panel), rules),
            steps_to_choice: rule.and_then(|rule| steps_to(rule.choose.as_ref()?, panel, rules)),
            ..ScreenReading::default()
        },
    };
    match rule {
        Some(rule) => {
            ScreenReading { state: rule.state, rule: Some(rule.name.clone()), detail: rule.detail, ..parts }
        }
        None => parts,
    }
}

fn holds(rule: &ScreenRule, layout: &Layout, title: &str, rules: &ScreenRules) -> bool {
    let on = |condition: &Option<Pattern>, part: &ScreenPassage| {
        condition.as_ref().is_none_or(|it| part.matches(it))
    };
    let on_text =
        |condition: &Option<Pattern>, text: &str| condition.as_ref().is_none_or(|it| it.is_match(text));
    on_text(&rule.title, title)
        && match layout {
            Layout::Prompt(prompt) => {
                rule.panel.is_none()
                    && rule.before_cursor.is_none()
                    && rule.draft.is_none_or(|wanted| wanted == prompt.draft.is_some())
                    && on(&rule.footer, &prompt.footer)
                    && on(&rule.last, &last_block(prompt, rules))
            }
            Layout::Panel { panel, before_cursor, .. } => {
                (rule.last.is_none() && rule.footer.is_none() && rule.draft.is_none())
                    && on_text(&rule.before_cursor, before_cursor)
                    && on(&rule.panel, panel)
            }
        }
}

fn last_block(prompt: &Prompt, rules: &ScreenRules) -> ScreenPassage {
    prompt.blocks.iter().rfind(|block| !block.is(&rules.aside)).cloned().unwrap_or_default()
}

fn read_prompt(prompt: &Prompt, rule: Option<&ScreenRule>, rules: &ScreenRules) -> ScreenReading {
    let last = last_block(prompt, rules).text();
    let this_turn = prompt.blocks.rsplit(|block| block.is(&rules.user_block)).next().unwrap_or_default();
    let is_output = |block: &&ScreenPassage| {
        ![&rules.user_block, &rules.aside, &rules.noise].iter().any(|kind| block.is(kind))
    };
    let output = prompt.blocks.iter().rfind(is_output).map(|block| without(&rules.timers, &block.text()));
    let output: String = output.unwrap_or_default().split_whitespace().collect();
    let footer = rule.and_then(|rule| rule.footer.as_ref()).map(|_| &prompt.footer);
    ScreenReading {
        input: prompt.draft.clone().map_or(Input::Empty, Input::Draft),
        limit_notice: limit_notice(&prompt.blocks, footer, rules),
        output: text::tail(&output, OUTPUT_KEPT).into(),
        tokens: this_turn.iter().rev().find_map(|block| tokens_in(&block.text(), rules)).unwrap_or(0),
        last_message: prompt
            .blocks
            .iter()
            .rfind(|block| block.is(&rules.user_block))
            .map(ScreenPassage::text),
        words: last.trim().into(),
        ..ScreenReading::default()
    }
}

/// The CLI's own words on a limit in this turn, the latest first. A reply or a status line may name other times.
fn limit_notice(blocks: &[ScreenPassage], live: Option<&ScreenPassage>, rules: &ScreenRules) -> String {
    let banners = rules
        .rules
        .iter()
        .filter(|rule| rule.state == State::RateLimited)
        .filter_map(|rule| rule.last.as_ref());
    let this_turn =
        blocks.iter().rev().take_while(|block| !block.is(&rules.user_block)).take(BLOCKS_OF_A_NOTICE);
    let own = this_turn.filter(|block| banners.clone().any(|banner| block.matches(banner)));
    Vec::from_iter(own.chain(live).map(ScreenPassage::text)).join("\n")
}

/// Reads `14`, `1,400` and `1.4k`.
fn tokens_in(block: &str, rules: &ScreenRules) -> Option<u64> {
    let shown = rules.tokens.as_ref()?.captures(block)?.get(1)?.as_str().replace(',', "");
    let (number, unit) = shown.strip_suffix('k').map_or((shown.as_str(), 1.0), |number| (number, 1e3));
    Some((number.parse::<f64>().ok()? * unit) as u64)
}

/// `None` unless exactly one option is selected and exactly one has the label.
fn steps_to(label: &Pattern, panel: &ScreenPassage, rules: &ScreenRules) -> Option<isize> {
    let option = rules.option.as_ref()?;
    let options: Vec<_> = panel.lines.iter().filter_map(|line| option.captures(line)).collect();
    let only = |is_it: &dyn Fn(&regex_lite::Captures) -> bool| {
        let mut places = (0..options.len()).filter(|place| is_it(&options[*place]));
        places.next().filter(|_| places.next().is_none())
    };
    let wanted = only(&|option| option.name("label").is_some_and(|found| label.is_match(found.as_str())))?;
    Some(wanted as isize - only(&|option| option.name("selected").is_some())? as isize)
}
