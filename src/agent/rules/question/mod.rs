//! Working out the question that an agent CLI is asking, from its screen and its hooks. This module does no I/O.
//!
//! The screen says which question is open, and has its options. A hook has the exact command or edit, which the screen
//! may cut. A question's id is made from both, so an answer that names the id can reach no other question.

mod matching;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail};
use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use self::matching::AskMatch;
use crate::agent::model::asks::{Asks, FormQuestion, Request};
use crate::runtime::screen::menu::{Menu, squeezed};
use crate::runtime::screen::pattern::{Pattern, finds};
use crate::runtime::screen::rules::{OptionKey, QuestionRules};
use crate::text;

const ID_LENGTH: usize = 8;
const CUT_WARNING: &str = "Only a part of this request is shown here. Attach to the agent to see all of it.";

/// A question that an agent CLI has open, and that one key can answer.
#[derive(Clone, Debug, Default)]
pub struct Question {
    /// The name by which an answer refers to this question. It changes with every key that `gt` presses.
    pub id: String,
    pub text: String,
    /// The options. An option's number is its position, counted from 1.
    pub options: Vec<QuestionOption>,
    /// The numbers of the options that agree and refuse this once.
    pub yes: Option<usize>,
    pub no: Option<usize>,
    /// Whether the options stand side by side, and not below each other.
    pub is_row: bool,
    /// Why `gt` must not press any key for this question now.
    pub obstacle: Option<&'static str>,
    /// A name that differs from one request to the next, even if they are the same. The questions of one form share it.
    pub request: String,
    /// When the hook of this request ran, if one was matched to the screen.
    pub ask: Option<DateTime<Utc>>,
    /// A fingerprint of what the screen shows.
    pub shown: String,
    /// A fingerprint of the request and its content, from which the id is made.
    pub fingerprint: String,
}

/// One answer to a question.
#[derive(Clone, Debug, Default)]
pub struct QuestionOption {
    pub label: String,
    pub description: String,
    /// tmux's name for the key that selects the option. `None` if the option needs a person at the terminal.
    pub key: Option<String>,
    /// How many places the selection must move forward before that key is pressed. It is 0 if the option has a digit.
    pub steps_away: isize,
}

/// An answer as a person gives it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Yes,
    No,
    Number(usize),
}

impl Question {
    /// Builds the question that `menu` shows. `progress` is text that changes between any two of the CLI's tool calls,
    /// and names the request if no hook has.
    pub fn of(menu: &Menu, rules: &QuestionRules, asks: &Asks, progress: &str) -> Question {
        let matched = matching::find(&asks.open, menu);
        let ask = matched.as_ref().map(|matched| matched.ask);
        let form_question = ask.and_then(|ask| matching::form_question_in(&ask.request, menu));
        let mut options = options(menu, form_question, rules);
        let (yes, no) = (number_of(&rules.yes, &options), number_of(&rules.no, &options));
        if yes.is_some() && ask.map_or(menu.is_cut, |ask| ask.request.is_cut) {
            // Nobody can approve what they cannot read, and two requests that are cut may look the same.
            options
                .iter_mut()
                .zip(1..)
                .filter(|(_, number)| Some(*number) != no)
                .for_each(|(it, _)| it.key = None);
        }
        let text = question_text(menu, ask.map(|ask| &ask.request));
        let request = matched
            .as_ref()
            .map_or_else(|| format!("{progress} {}", menu.answers_above), |it| it.name.clone());
        let labels = squeezed(&String::from_iter(options.iter().map(QuestionOption::text)));
        let fingerprint = text::fingerprint(&format!("{request}\n{}\n{labels}", squeezed(&text)));
        let presses = asks.presses.iter().filter(|press| press.fingerprint == fingerprint).count();
        let obstacle = match matched {
            _ if menu.is_in_text_field => {
                Some("a text field of the question is open, so a key would be typed into it")
            }
            Some(AskMatch { is_ambiguous: true, .. }) => {
                Some("its screen shows too little to tell which of several requests this is, so attach to it")
            }
            Some(_) | None => None,
        };
        Question {
            id: text::fingerprint(&format!("{fingerprint}{presses}"))[..ID_LENGTH].into(),
            yes,
            no,
            is_row: menu.is_row,
            shown: text::fingerprint(&(squeezed(&menu.prose.concat()) + &labels)),
            ask: ask.map(|ask| ask.at),
            text,
            options,
            obstacle,
            request,
            fingerprint,
        }
    }

    /// Returns the number, the option and the key that `choice` stands for, or says why there is none.
    pub fn select(&self, choice: Choice) -> Result<(usize, &QuestionOption, &str)> {
        let number = match (choice, self.yes, self.no) {
            (Choice::Number(number), ..) | (Choice::Yes, Some(number), _) | (Choice::No, _, Some(number)) => {
                number
            }
            (Choice::Yes, ..) => {
                bail!("none of its options is a plain yes for this once; give an option's number")
            }
            (Choice::No, ..) => bail!("none of its options is a plain no; give an option's number"),
        };
        match number.checked_sub(1).and_then(|index| self.options.get(index)) {
            Some(option @ QuestionOption { key: Some(key), .. }) => Ok((number, option, key)),
            Some(option) => bail!("\"{}\" needs you at its terminal", option.label),
            None => bail!("it has no option {number}; its options are 1 to {}", self.options.len()),
        }
    }

    /// The options as a numbered list, one on each line.
    pub fn option_lines(&self) -> String {
        let line = |(option, number): (&QuestionOption, usize)| {
            format!(
                "{number}. {}{}",
                option.text(),
                if option.key.is_some() { "" } else { " (needs the terminal)" }
            )
        };
        Vec::from_iter(self.options.iter().zip(1..).map(line)).join("\n")
    }

    /// The arguments of `gt` that answer this question, with the choices that it takes in place of one.
    pub fn answer_command(&self, address: &str) -> String {
        let choices = match [Choice::Yes, Choice::No].map(|choice| self.select(choice).is_ok()) {
            [true, true] => "yes|no",
            [false, true] if self.yes.is_some() => "no",
            _ => "NUMBER",
        };
        format!("answer {address} {choices} --question {}", self.id)
    }

    /// The `question` of an agent in `gt status --json`.
    pub fn to_json(&self) -> Value {
        let unavailable = self.options.iter().zip(1..).filter(|(option, _)| option.key.is_none());
        json!({
            "id": self.id, "text": self.text, "options": Vec::from_iter(self.options.iter().map(QuestionOption::text)),
            "yes": self.yes, "no": self.no, "obstacle": self.obstacle,
            "needs_terminal": Vec::<usize>::from_iter(unavailable.map(|(_, number)| number)),
        })
    }

    /// Reads what `to_json` has written on another machine. The result can be shown, but it names no real key.
    pub fn from_json(shown: &Value) -> Option<Question> {
        let number = |key: &str| shown[key].as_u64().map(|number| number as usize);
        let needs_terminal = shown["needs_terminal"].as_array()?;
        let option = |(label, number): (&Value, usize)| QuestionOption {
            label: label.as_str().unwrap_or_default().into(),
            key: (!needs_terminal.contains(&number.into())).then(String::new),
            ..QuestionOption::default()
        };
        Some(Question {
            id: shown["id"].as_str()?.into(),
            text: shown["text"].as_str()?.into(),
            options: shown["options"].as_array()?.iter().zip(1..).map(option).collect(),
            yes: number("yes"),
            no: number("no"),
            ..Question::default()
        })
    }
}

impl QuestionOption {
    /// The label, followed by any description.
    pub fn text(&self) -> String {
        format!("{} — {}", self.label, self.description).trim_end_matches([' ', '—']).into()
    }
}

impl std::fmt::Display for Choice {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Choice::Yes => f.write_str("yes"),
            Choice::No => f.write_str("no"),
            Choice::Number(number) => write!(f, "{number}"),
        }
    }
}

impl std::str::FromStr for Choice {
    type Err = &'static str;

    fn from_str(given: &str) -> Result<Choice, Self::Err> {
        match given.trim().to_lowercase().as_str() {
            "yes" | "y" => Ok(Choice::Yes),
            "no" | "n" => Ok(Choice::No),
            other => other.parse().map(Choice::Number).map_err(|_| "write yes, no or an option's number"),
        }
    }
}

/// Lists the options in view, with those of the model's choices that have scrolled out of it, and then the answers that
/// have no number on the screen.
fn options(menu: &Menu, form_question: Option<&FormQuestion>, rules: &QuestionRules) -> Vec<QuestionOption> {
    let form_question = form_question.filter(|_| menu.has_digits);
    let choices = form_question.map_or(&[][..], |asked| &asked.choices);
    let digit = |number: usize| (number <= 9).then(|| number.to_string());
    let selected =
        menu.options.iter().find(|option| option.is_selected).map_or(0, |option| option.number as isize);
    let numbered = (1..).map_while(|number: usize| {
        let shown = menu.options.iter().find(|option| option.number == number);
        let label = shown.map(|option| &option.label).or(choices.get(number - 1))?.clone();
        // The model's own choices never open a text field, whatever they are called.
        let needs_terminal = number > choices.len() && finds(&rules.needs_terminal, &label);
        let description = shown.map(|option| option.description.clone()).unwrap_or_default();
        let (key, steps_away) = if menu.has_digits {
            (digit(number), 0)
        } else {
            (Some("Enter".into()), number as isize - selected)
        };
        Some(QuestionOption { label, description, key: key.filter(|_| !needs_terminal), steps_away })
    });
    let unnumbered = menu.unnumbered.iter().map(|option| {
        let key = match &option.key {
            OptionKey::Named(name) => Some(name.clone()),
            OptionKey::AfterChoices { after_choices } => {
                form_question.and_then(|_| digit(choices.len().saturating_add(*after_choices)))
            }
        };
        QuestionOption { label: option.label.clone(), description: String::new(), key, steps_away: 0 }
    });
    numbered.chain(unnumbered).collect()
}

/// The number of the option that the first decisive one of `patterns` matches.
fn number_of(patterns: &[Pattern], options: &[QuestionOption]) -> Option<usize> {
    patterns.iter().find_map(|pattern| {
        let mut matching = options.iter().zip(1..).filter(|(option, _)| pattern.is_match(&option.label));
        matching.next().filter(|_| matching.next().is_none()).map(|(_, number)| number)
    })
}

/// The screen's words, with the hook's exact text in place of the lines that quote it. A line that the hook's text lacks
/// always stays, so a wrong match can hide nothing that the screen shows.
fn question_text(menu: &Menu, request: Option<&Request>) -> String {
    let exact = request.filter(|request| !request.text.is_empty());
    let mut lines = Vec::from_iter(menu.prose.iter().map(String::as_str));
    if let Some(Request { text, .. }) = exact {
        let whole = squeezed(text);
        let is_quote = |line: &&str| matching::is_part_of(line, &whole);
        let place = lines.iter().position(is_quote).unwrap_or(lines.len());
        lines.retain(|line| !is_quote(line));
        lines.splice(place..place, ["", text.trim_end(), ""]);
    }
    lines.extend(exact.map_or(menu.is_cut, |request| request.is_cut).then_some(CUT_WARNING));
    // A character that changes the direction of writing could make a command look like another.
    let is_direction_mark = |it: char| matches!(it, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text::printable(lines.join("\n").trim()).replace(is_direction_mark, "\u{fffd}")
}
