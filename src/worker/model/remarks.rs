//! Reading what people write on GitHub: their commands to `gt`, and the remarks that ask for nothing.

/// What a line that starts with `/gt` asks for.
#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// Approve the pull request, but only at this commit if one is given.
    Approve(Option<String>),
    Stop,
    Retry,
    /// The line is no command that `gt` knows. An approval with a condition is one of those.
    Unknown,
}

/// A comment, split into its commands and the rest.
pub struct Remark {
    pub commands: Vec<Command>,
    pub text: String,
}

/// The phrases that ask for no change, when a comment has nothing else.
const SMALL_TALK: [&str; 30] = [
    "looks good to me",
    "looks good",
    "looks great",
    "looks fine",
    "thank you",
    "good job",
    "great job",
    "nice work",
    "great work",
    "good work",
    "well done",
    "ship it",
    "any update",
    "any news",
    "approved",
    "awesome",
    "perfect",
    "thanks",
    "great",
    "nice",
    "cool",
    "lgtm",
    "ping",
    "bump",
    "ptal",
    "fyi",
    "thx",
    "ty",
    "cc",
    "+1",
];
/// The emoji that ask for no change. Others, such as a thumb that points down, may.
const FRIENDLY_EMOJI: &str = "👍🎉🚀🙏👏👌✅💯🔥👀🙂😊❤\u{fe0f}";

impl Remark {
    /// Parses the visible text of a comment. A command starts its own line, outside any quotation or block of code.
    pub fn parse(visible: &str) -> Remark {
        let mut remark = Remark { commands: Vec::new(), text: String::new() };
        let mut is_in_code = false;
        for line in visible.lines() {
            is_in_code ^= ["```", "~~~"].iter().any(|fence| line.trim_start().starts_with(fence));
            let command = Command::parse(line).filter(|_| !is_in_code);
            if command.as_ref().is_none_or(|it| *it == Command::Unknown) {
                remark.text += &format!("{line}\n");
            }
            remark.commands.extend(command);
        }
        // The commit may have slipped onto a line of its own.
        if let ([Command::Approve(named @ None)], Some(commit)) =
            (&mut remark.commands[..], commit_in(remark.text.trim()))
        {
            *named = Some(commit);
            remark.text.clear();
        }
        remark
    }

    /// Whether the text holds only mentions, thanks and the like, so that no model needs to read it.
    pub fn is_small_talk(&self) -> bool {
        let lowered = self.text.to_lowercase();
        let words =
            lowered.split(|it: char| it.is_whitespace() || ".,!".contains(it) || FRIENDLY_EMOJI.contains(it));
        let words = words.filter(|word| !word.is_empty() && !word.starts_with('@'));
        let all = String::from_iter(words.map(|word| format!("{} ", word.trim_end_matches('?'))));
        let mut rest = all.as_str();
        while let Some(shorter) = SMALL_TALK.iter().find_map(|it| rest.strip_prefix(it)?.strip_prefix(' ')) {
            rest = shorter;
        }
        rest.is_empty()
    }
}

/// The commit id that `word` is, with or without backticks.
fn commit_in(word: &str) -> Option<String> {
    let id = word.trim_matches('`');
    (id.len() >= 7 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| id.to_lowercase())
}

impl Command {
    fn parse(line: &str) -> Option<Command> {
        let lowered = line.to_lowercase();
        let words = Vec::from_iter(
            lowered.split_whitespace().map(|word| word.trim_end_matches(['.', ',', '!', ':'])),
        );
        // Markdown shows a line as code if it is indented this far.
        let is_indented = line.starts_with("    ") || line.starts_with('\t');
        Some(match words[..] {
            _ if is_indented => return None,
            ["/gt", "approve"] => Command::Approve(None),
            ["/gt", "approve", word] | ["/gt", "approve", "--commit", word] if commit_in(word).is_some() => {
                Command::Approve(commit_in(word))
            }
            ["/gt", "stop" | "cancel", ..] => Command::Stop,
            ["/gt", "retry"] => Command::Retry,
            ["/gt", ..] => Command::Unknown,
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Command::*;
    use super::*;

    #[test]
    fn a_command_is_a_line_of_its_own() {
        let cases: [(&str, &[Command]); 12] = [
            ("/gt approve", &[Approve(None)]),
            ("Fine by me.\r\n/GT Approve 9C1F2AB\r\n", &[Approve(Some("9c1f2ab".into()))]),
            ("/gt stop, the spec was wrong\n/gt retry", &[Stop, Retry]),
            ("/gt approve once the test is in", &[Unknown]),
            ("/gt approve --commit `9c1f2ab`", &[Approve(Some("9c1f2ab".into()))]),
            ("/gt approve\n9c1f2ab", &[Approve(Some("9c1f2ab".into()))]),
            ("/gt aprove", &[Unknown]),
            ("Do not write /gt approve yet", &[]),
            ("> /gt approve", &[]),
            ("```\n/gt approve\n```", &[]),
            ("    /gt approve", &[]),
            ("/gtk approve", &[]),
        ];
        for (comment, expected) in cases {
            assert_eq!(Remark::parse(comment).commands, expected, "{comment}");
        }
    }

    #[test]
    fn only_a_comment_that_asks_for_nothing_is_small_talk() {
        for comment in
            ["Nice!", "ping", "cc @bob", "LGTM, thanks! 🎉", "Any update?", "/gt approve", "@ann @bob"]
        {
            assert!(Remark::parse(comment).is_small_talk(), "{comment}");
        }
        for comment in
            ["Nice, but rename it", "not great", "👎", "-1", "?", "/gt approve\nFix the typo.", "types", "no"]
        {
            assert!(!Remark::parse(comment).is_small_talk(), "{comment}");
        }
    }
}
