//! Finding which of the requests that hooks have reported is the one on the screen. Several can be open at once, and
//! the CLIs show them in any order.

use crate::agent::model::asks::{Ask, FormQuestion, Request, RequestKind};
use crate::runtime::screen::menu::{Menu, squeezed};
use crate::text::single_spaced;

/// How many characters at one end of a long text must be on the screen for that text to count as shown.
const END_COMPARED: usize = 30;
/// How long a line from the middle of a cut text must be to show which text that is.
const SHORTEST_TELLING_LINE: usize = 8;

/// The ask that the screen shows.
pub struct AskMatch<'a> {
    pub ask: &'a Ask,
    /// A name for the request, made from the times of all the asks that look the same. If there are several, the number
    /// of answers on the screen tells one from the next.
    pub name: String,
    /// Whether a different request fits the screen just as well.
    pub is_ambiguous: bool,
}

pub fn find<'a>(asks: &'a [Ask], menu: &Menu) -> Option<AskMatch<'a>> {
    let screen = squeezed(&menu.prose.concat());
    // A form stays open after its first answer.
    let open = Vec::from_iter(asks.iter().filter(|ask| !ask.is_answered || !ask.request.form.is_empty()));
    let is_shown = |Request { kind, text, files, .. }: &Request| match kind {
        RequestKind::Command => has_an_end_of(&screen, text),
        RequestKind::Edit => files.iter().any(|file| has_an_end_of(&screen, file)),
        RequestKind::Other => text.lines().filter_map(value_in).any(|value| has_an_end_of(&screen, value)),
    };
    let mut fitting = Vec::from_iter(
        open.iter()
            .copied()
            .filter(|ask| is_shown(&ask.request) || form_question_in(&ask.request, menu).is_some()),
    );
    if fitting.is_empty() && menu.is_cut {
        let is_quoted = |ask: &&Ask| {
            let whole = squeezed(&ask.request.text);
            menu.prose
                .iter()
                .any(|line| squeezed(line).len() >= SHORTEST_TELLING_LINE && is_part_of(line, &whole))
        };
        fitting.extend(open.iter().copied().filter(is_quoted));
    }
    if fitting.is_empty() && open.iter().all(|ask| ask.request.kind == RequestKind::Other) {
        // A plan or a form's summary may repeat nothing word for word.
        fitting.extend(open.iter().rfind(|ask| !ask.request.form.is_empty()).or(open.last()));
    }
    let best = fitting.iter().map(|ask| fit(&ask.request, menu, &screen)).max()?;
    fitting.retain(|ask| fit(&ask.request, menu, &screen) == best);
    let ask = *fitting.first()?;
    let answers = (fitting.len() > 1).then(|| format!(" {}", menu.answers_above));
    Some(AskMatch {
        ask,
        name: fitting.iter().map(|ask| ask.at.to_rfc3339()).chain(answers).collect(),
        is_ambiguous: fitting.iter().any(|other| other.request.text != ask.request.text),
    })
}

/// Returns the question of the request's form that the screen shows.
pub fn form_question_in<'a>(request: &'a Request, menu: &Menu) -> Option<&'a FormQuestion> {
    let screen = squeezed(&menu.prose.concat());
    let has_choices_shown = |asked: &FormQuestion| {
        let shown = |number| menu.options.iter().find(|option| option.number == number);
        let mut pairs =
            asked.choices.iter().zip(1..).filter_map(|(choice, number)| Some((choice, shown(number)?)));
        !menu.options.is_empty()
            && pairs.all(|(choice, option)| {
                has_an_end_of(&squeezed(&(option.label.clone() + &option.description)), choice)
            })
    };
    let shown = request
        .form
        .iter()
        .filter(|asked| has_an_end_of(&screen, &asked.question) && has_choices_shown(asked));
    shown.max_by_key(|asked| asked.question.len())
}

/// Returns true if a line of the screen is a part of the squeezed text `whole`, apart from a prompt or a line number.
pub fn is_part_of(line: &str, whole: &str) -> bool {
    let without_number = line.trim_start_matches(|it: char| it.is_ascii_digit());
    let forms = [line, line.strip_prefix("$ ").unwrap_or(line), without_number].map(squeezed);
    forms.iter().any(|form| whole.contains(form.as_str()))
}

/// Says how well a request fits the screen: how much of the screen's text it explains, then how much of its own text is
/// there in one piece, and then whether with the same spaces. These tell `rm ab` from `rm a` and from `rm a b`.
fn fit(request: &Request, menu: &Menu, screen: &str) -> (usize, usize, bool) {
    let whole = squeezed(&request.text);
    let explained = menu.prose.iter().filter(|line| is_part_of(line, &whole)).map(String::len).sum();
    let has_same_spaces = menu.prose.join(" ").contains(&single_spaced(&request.text));
    (explained, if screen.contains(&whole) { whole.len() } else { 0 }, has_same_spaces)
}

/// The value in a line of the form `name: value`, or else the whole line.
fn value_in(line: &str) -> Option<&str> {
    Some(line.split_once(": ").map_or(line, |(_, value)| value)).filter(|value| value.trim().len() > 2)
}

/// Returns true if the squeezed `screen` has the start or the end of `text`, or all of a short one.
fn has_an_end_of(screen: &str, text: &str) -> bool {
    let characters = Vec::from_iter(squeezed(text).chars());
    let length = characters.len().min(END_COMPARED);
    let ends = [&characters[..length], &characters[characters.len() - length..]];
    length > 0 && ends.iter().any(|end| screen.contains(&String::from_iter(*end)))
}
