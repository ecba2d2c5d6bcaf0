//! What a program last said, without the input box and the borders that a CLI draws around it.

use super::menu;
use super::pattern::finds;
use super::rules::ScreenRules;

/// The most lines that may follow an input box, such as a stack trace.
const LINES_AFTER_BOX: usize = 40;

/// Returns `lines` without the CLI's last input box, its footer, its spinner, its tips and any line that is only a border.
/// What the CLI printed after the box stays.
pub fn last_words(lines: &[String], rules: &ScreenRules) -> Vec<String> {
    let text = lines.join("\n").replace('\u{a0}', " ");
    let ends = text.rmatch_indices('\n').map(|(end, _)| end);
    let input_box = [text.len()].into_iter().chain(ends).take(LINES_AFTER_BOX).find_map(|end| {
        rules.input_box.iter().find_map(|form| form.find(&text[..end])).map(|found| found.range())
    });
    let (before, after) = input_box.map_or((&*text, ""), |range| (&text[..range.start], &text[range.end..]));
    let is_decoration = |line: &&str| finds(&rules.aside, line) || finds(&rules.spinner, line);
    let words = before.lines().filter(|line| !is_decoration(line)).chain(after.lines());
    words.filter(|line| !is_only_a_border(line)).map(String::from).collect()
}

/// Whether `line` has nothing but white space and the characters that frames are drawn with.
pub fn is_only_a_border(line: &str) -> bool {
    menu::squeezed(line).is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Runtime;

    #[test]
    fn the_input_box_is_left_out_and_an_error_after_it_is_kept() {
        let rule = "─".repeat(30);
        let screens = [
            ("claude", format!("● Fixed.\n\n✻ Worked for 3s\n\n{rule}\n❯\u{a0}\n{rule}\n  ? for shortcuts")),
            ("codex", format!("• Fixed.\n\n{rule}\n› Ask Codex to do anything\n{rule}\n  ? for shortcuts")),
            (
                "gemini",
                format!(
                    "✦ Fixed.\n  ? for shortcuts\n{rule}\n Shift+Tab\n▄▄▄\n >   Type your\n▀▀▀\n workspace"
                ),
            ),
        ];
        for (name, screen) in screens {
            let rules = Runtime::load(None, name).unwrap().screen;
            let words = |text: &str| last_words(&Vec::from_iter(text.lines().map(String::from)), &rules);
            let said = screen.lines().next().unwrap();
            assert_eq!(words(&screen), [said], "{name}");
            assert_eq!(
                words(&format!("{screen}\nError: boom\n  at main")),
                [said, "Error: boom", "  at main"],
                "{name}"
            );
        }
    }
}
