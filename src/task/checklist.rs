//! Reading tasks from a Markdown checklist. This module does no I/O.

use pulldown_cmark::{Event, Options, Parser, Tag};

/// The tasks in a Markdown text.
#[derive(Debug, Default, PartialEq)]
pub struct Checklist {
    /// The text of each unticked item, with whatever is nested in it.
    pub tasks: Vec<String>,
    /// The number of ticked items.
    pub ticked: usize,
    /// Whether the text has paragraphs, code or other lists outside the items. Headings do not count.
    pub has_other_text: bool,
}

/// Reads the checklist in `markdown`. Returns `None` if it has no item with a box.
pub fn parse(markdown: &str) -> Option<Checklist> {
    let mut list = Checklist::default();
    let mut item_end = 0;
    // The end of the last heading or item, whose content needs no further look.
    let mut read_until = 0;
    // The end of the last ticked item, which may have unticked ones nested in it.
    let mut ticked_until = 0;
    for (event, range) in Parser::new_ext(markdown, Options::ENABLE_TASKLISTS).into_offset_iter() {
        match event {
            _ if range.start < read_until => {}
            Event::Start(Tag::Item) => item_end = range.end,
            Event::Start(Tag::Heading { .. }) => read_until = range.end,
            Event::TaskListMarker(true) => {
                ticked_until = item_end.max(ticked_until);
                list.ticked += 1;
            }
            Event::TaskListMarker(false) => {
                read_until = item_end;
                let text = unindented(markdown.get(range.end..item_end).unwrap_or_default());
                list.tasks.extend(Some(text).filter(|text| !text.is_empty()));
            }
            Event::Text(_) => list.has_other_text |= range.start >= ticked_until,
            _ => {}
        }
    }
    (list.ticked + list.tasks.len() > 0).then_some(list)
}

/// Removes the indentation that all of an item's lines after the first share.
fn unindented(item: &str) -> String {
    let mut lines = item.trim().lines().map(str::trim_end);
    let first = lines.next().unwrap_or_default();
    let indent = |line: &str| line.len() - line.trim_start_matches([' ', '\t']).len();
    let shared = lines.clone().filter(|line| !line.is_empty()).map(indent).min().unwrap_or(0);
    let rest = lines.map(|line| line.get(shared..).unwrap_or_default());
    Vec::from_iter(std::iter::once(first).chain(rest)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_unticked_item_is_a_task_with_what_is_nested_in_it() {
        let text = "# Tonight\r\n\r\n- [x] Old\r\n  - [ ] of the old\r\n- [ ] Add `tax`\r\n  to the cart\r\n  - [ ] rounding\r\n    \
                    - up\r\n* [ ] Second\r\n\r\n1. [ ] Third\r\n\r\n   Why it matters.\r\n2. [X] Done\r\n";
        let tasks = [
            "of the old",
            "Add `tax`\nto the cart\n- [ ] rounding\n  - up",
            "Second",
            "Third\n\nWhy it matters.",
        ];
        assert_eq!(
            parse(text),
            Some(Checklist { tasks: tasks.map(String::from).into(), ticked: 2, has_other_text: false })
        );
    }

    #[test]
    fn other_text_is_noticed_and_a_box_in_code_is_no_task() {
        let list = parse("Be careful.\n\n- Group\n  - [ ] One\n\n```\n- [ ] Example\n```\n").unwrap();
        assert_eq!((list.tasks, list.has_other_text), (vec!["One".to_owned()], true));
        assert_eq!(parse("Fix these:\n- tax\n- [rounding](x)\n\n```\n- [ ] Example\n```"), None);
    }
}
