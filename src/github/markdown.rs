//! Reduces an issue or a comment to the text that GitHub displays. A person consents only to what they can see.

use std::collections::HashSet;
use std::ops::Range;

use pulldown_cmark::{Event, Options, Parser, Tag};

/// The start and end marks of each kind of HTML comment, as a browser finds them.
const COMMENT_MARKS: [(&str, &str); 3] = [("<!--", "-->"), ("<!", ">"), ("<?", ">")];
const MAX_PASSES: usize = 100;

/// Returns `markdown` without its HTML comments, unused link definitions and invisible characters. Comments inside code
/// are kept, because GitHub shows them there.
pub fn visible(markdown: &str) -> String {
    let mut shown = markdown.to_owned();
    // The parser lists only the first definition of a link name, so each pass may uncover another.
    for _ in 0..MAX_PASSES {
        let hidden = hidden_ranges(&shown);
        if hidden.is_empty() {
            return without_invisible_characters(&shown);
        }
        shown = without(&shown, hidden);
    }
    "(This text is left out, as too much of it is hidden from a reader.)".into()
}

fn without(text: &str, mut ranges: Vec<Range<usize>>) -> String {
    ranges.sort_by_key(|range| range.start);
    let mut rest = String::new();
    let mut position = 0;
    for range in ranges {
        rest += &text[position..range.start.max(position)];
        position = position.max(range.end);
    }
    rest + &text[position..]
}

fn hidden_ranges(markdown: &str) -> Vec<Range<usize>> {
    let mut events = Parser::new_ext(markdown, Options::ENABLE_TABLES).into_offset_iter();
    let mut hidden = Vec::<Range<usize>>::new();
    let mut links = HashSet::new();
    for (event, range) in events.by_ref() {
        match event {
            Event::Html(_) | Event::InlineHtml(_) => {
                let end_of_last = |hidden: &[Range<usize>]| hidden.last().map_or(0, |it| it.end);
                while let Some(comment) =
                    next_comment(markdown, range.start.max(end_of_last(&hidden))..range.end)
                {
                    hidden.push(comment);
                }
            }
            Event::Start(Tag::Link { id, .. } | Tag::Image { id, .. }) => {
                links.insert(id.to_lowercase());
            }
            _ => {}
        }
    }
    let definitions = events.reference_definitions().iter();
    let unused = definitions.filter(|(id, _)| !links.contains(&id.to_lowercase()));
    hidden.extend(unused.map(|(_, definition)| definition.span.clone()));
    hidden
}

/// Finds the first HTML comment that starts in `within`. A comment that is never closed hides the rest of the text.
fn next_comment(markdown: &str, within: Range<usize>) -> Option<Range<usize>> {
    markdown.get(within.clone())?.match_indices('<').find_map(|(offset, _)| {
        let start = within.start + offset;
        let (_, end_mark) = COMMENT_MARKS.iter().find(|(mark, _)| markdown[start..].starts_with(mark))?;
        let length = markdown[start..].find(end_mark).map(|found| found + end_mark.len());
        Some(start..length.map_or(markdown.len(), |length| start + length))
    })
}

/// Removes the characters that take no room on a screen but that a model still reads. The joiners and selectors that
/// emoji and some scripts need are kept.
pub fn without_invisible_characters(text: &str) -> String {
    let is_invisible = |character: &char| {
        matches!(
            character,
            '\u{200b}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}' | '\u{e0000}'..='\u{e01ef}'
        )
    };
    text.chars().filter(|character| !is_invisible(character)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_browser_hides_is_dropped() {
        let texts = [
            "a <!-- HIDDEN --> b",
            "a\n<!-- HIDDEN\n\n```\nHIDDEN\n```\n-->\nb",
            "a <!-- HIDDEN\nHIDDEN --> <!-- HIDDEN --> b",
            "a b\n\n<!-- HIDDEN\n\nHIDDEN",
            "> a\n> <!-- HIDDEN\n> HIDDEN -->\n\nb",
            "<div>a <?HIDDEN?> <![CDATA[HIDDEN]]> b</div>",
            "a\n\n[//]: # (HIDDEN)\n[//]: # (HIDDEN too)\n\nb",
            "a ` <!-- HIDDEN --> b",
        ];
        for text in texts {
            let shown = visible(text);
            assert!(
                !shown.contains("HIDDEN") && shown.contains('a') && shown.contains('b'),
                "{text:?}: {shown:?}"
            );
        }
        assert_eq!(visible("a\u{e0048}\u{200b}b"), "ab");
    }

    #[test]
    fn what_a_browser_shows_stays() {
        let texts = [
            "Drop `<!-- this -->` from the page.",
            "```html\n<!-- this -->\n```",
            "    <!-- indented code -->",
            "An unclosed <!-- in a sentence is text.",
            "See [the docs][D].\n\n[d]: https://example.test",
            "<details><summary>Log</summary>\n\nü\n</details>",
        ];
        assert_eq!(texts.map(visible), texts);
    }
}
