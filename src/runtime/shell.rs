//! Reading a shell script that a model has written, far enough to know which commands it runs and whether their
//! arguments are only text. This module does no I/O.
//!
//! It is not a full parser. Whatever it does not understand makes the script `Form::Dynamic`, and such a script is never
//! approved.

use std::sync::LazyLock;

use regex_lite::Regex;

/// The start of a here-document, after its `<<`. The delimiter is quoted in the first four groups, and not in the fifth.
static DELIMITER: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"^(-)? *(?:'([\w-]+)'|"([\w-]+)"|\\([\w-]+)|([\w-]+))(?:[ \n|;&]|$)"#)
        .expect("a fixed pattern")
});

/// How far the meaning of a script depends on the shell that runs it, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Form {
    /// Every shell reads the script in the same way.
    #[default]
    Plain,
    /// The arguments are only text, but in a syntax that shells or CLIs disagree about, such as a here-document.
    Literal,
    /// The script has an expansion, a redirection, an unclosed quote or other syntax that may do anything.
    Dynamic,
}

/// A script's commands.
#[derive(Debug, Default)]
pub struct Script {
    pub commands: Vec<SimpleCommand>,
    pub form: Form,
}

/// One command of a script.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SimpleCommand {
    /// The operator between the previous command and this one: `;`, `&&`, `||` or `|`. It is empty for the first.
    pub operator: &'static str,
    /// The words, without their quotes. They are exact unless the script is dynamic.
    pub words: Vec<String>,
    /// The text of the command's here-document.
    pub input: Option<String>,
}

/// A here-document that has been announced, and whose text begins on the next line.
struct HereDocument<'a> {
    delimiter: &'a str,
    is_quoted: bool,
    strips_tabs: bool,
}

struct Parser<'a> {
    /// The part of the script that has not been read yet.
    rest: &'a str,
    script: Script,
    command: SimpleCommand,
    word: Option<String>,
    /// The here-documents of the current line, each with the index of its command.
    pending: Vec<(usize, HereDocument<'a>)>,
}

pub fn parse(script: &str) -> Script {
    let (command, pending) = Default::default();
    let mut parser = Parser { rest: script.trim(), script: Script::default(), command, word: None, pending };
    while let Some(character) = parser.next() {
        parser.read_unquoted(character);
    }
    parser.end_command("");
    if !parser.pending.is_empty() {
        parser.note(Form::Dynamic);
    }
    parser.script
}

/// Quotes `word` so that it is `Form::Plain`.
pub fn quote(word: &str) -> String {
    if !word.is_empty() && !word.starts_with('=') && word.chars().all(is_ordinary) {
        return word.into();
    }
    // Codex's rules match no command that has an escape, so one is used only where fish needs it.
    let mut quoted = String::from("'");
    for (index, character) in word.char_indices() {
        match character {
            '\'' => quoted.push_str(r#"'"'"'"#),
            '\\' if is_escape_in_fish(&word[index + 1..]) => quoted.push_str(r"'\\'"),
            _ => quoted.push(character),
        }
    }
    quoted + "'"
}

/// Whether fish takes a backslash within single quotes for an escape, if `rest` follows it there.
fn is_escape_in_fish(rest: &str) -> bool {
    rest.is_empty() || rest.starts_with(['\'', '\\'])
}

/// Returns true if no shell gives `character` a meaning within a word.
fn is_ordinary(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-_./:,=+@".contains(character)
}

impl<'a> Parser<'a> {
    fn next(&mut self) -> Option<char> {
        let mut characters = self.rest.chars();
        let next = characters.next();
        self.rest = characters.as_str();
        next
    }

    /// Skips `prefix` if it comes next, and returns whether it did.
    fn skip(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn note(&mut self, form: Form) {
        if form > self.script.form {
            self.script.form = form;
        }
    }

    fn push(&mut self, character: char, form: Form) {
        self.word.get_or_insert_default().push(character);
        self.note(if character == '\0' { Form::Dynamic } else { form });
    }

    fn end_word(&mut self) {
        self.command.words.extend(self.word.take());
    }

    /// Ends the current command. `operator` joins it to the next one.
    fn end_command(&mut self, operator: &'static str) {
        self.end_word();
        if !self.command.words.is_empty() {
            let next = SimpleCommand { operator, ..SimpleCommand::default() };
            self.script.commands.push(std::mem::replace(&mut self.command, next));
        } else if !["", ";"].contains(&operator) {
            self.note(Form::Dynamic);
        } else {
            self.note(Form::Literal);
        }
    }

    fn read_unquoted(&mut self, character: char) {
        match character {
            ' ' | '\t' => self.end_word(),
            '\n' => self.end_line(),
            // A `;` with no command before it is a syntax error.
            ';' if self.word.is_none() && self.command.words.is_empty() => self.note(Form::Dynamic),
            ';' => self.end_command(";"),
            '&' if self.skip("&") => self.end_command("&&"),
            '|' if self.skip("|") => self.end_command("||"),
            '|' => self.end_command("|"),
            '&' | '(' | ')' => {
                self.note(Form::Dynamic);
                self.end_command(";");
            }
            '\'' => self.read_single_quoted(),
            '"' => self.read_double_quoted(),
            '$' if self.skip("'") => self.read_with_escapes(),
            '\\' => match self.next() {
                Some('\n') => self.note(Form::Literal),
                Some('\\') => self.push('\\', Form::Plain),
                Some(escaped) => self.push(escaped, Form::Literal),
                None => self.note(Form::Dynamic),
            },
            '#' if self.word.is_none() => {
                self.rest = &self.rest[self.rest.find('\n').unwrap_or(self.rest.len())..];
                self.note(Form::Literal);
            }
            // Every CLI shows both streams anyway.
            '2' if self.word.is_none() && self.skip(">&1") => self.note(Form::Literal),
            '<' if self.word.is_none() && self.skip("<") => match self.read_delimiter() {
                Some(document) => self.pending.push((self.script.commands.len(), document)),
                None => self.note(Form::Dynamic),
            },
            '=' if self.word.is_none() => self.push('=', Form::Literal),
            _ if is_ordinary(character) => self.push(character, Form::Plain),
            _ if character.is_control() || "$`<>*?[]{}~".contains(character) => {
                self.push(character, Form::Dynamic)
            }
            _ => self.push(character, Form::Literal),
        }
    }

    fn end_line(&mut self) {
        self.end_command(";");
        self.note(Form::Literal);
        for (index, document) in std::mem::take(&mut self.pending) {
            let text = self.read_here_document(&document);
            match self.script.commands.get_mut(index) {
                Some(command) => command.input = Some(text),
                None => self.note(Form::Dynamic),
            }
        }
    }

    fn read_single_quoted(&mut self) {
        self.word.get_or_insert_default();
        while let Some(character) = self.next() {
            match character {
                '\'' => return,
                '\\' if is_escape_in_fish(self.rest) => self.push('\\', Form::Literal),
                _ => self.push(character, Form::Plain),
            }
        }
        self.note(Form::Dynamic);
    }

    fn read_double_quoted(&mut self) {
        self.word.get_or_insert_default();
        while let Some(character) = self.next() {
            match character {
                '"' => return,
                '\\' if self.skip("\n") => self.note(Form::Literal),
                '\\' => {
                    let escaped = self.rest.starts_with(['$', '`', '"', '\\']).then(|| self.next()).flatten();
                    self.push(escaped.unwrap_or('\\'), Form::Literal);
                }
                '$' if self.skip("(cat <<") || self.skip("(cat<<") => self.read_substituted_here_document(),
                '$' if self.rest.starts_with([' ', '\n', '"', '.', ',', ')']) => {
                    self.push('$', Form::Literal)
                }
                '$' | '`' => self.push(character, Form::Dynamic),
                '!' => self.push('!', Form::Literal),
                _ => self.push(character, Form::Plain),
            }
        }
        self.note(Form::Dynamic);
    }

    /// Reads the rest of a `$'…'` string.
    fn read_with_escapes(&mut self) {
        self.word.get_or_insert_default();
        while let Some(character) = self.next() {
            match character {
                '\'' => return self.note(Form::Literal),
                '\\' => match self.next() {
                    Some('n') => self.push('\n', Form::Literal),
                    Some('t') => self.push('\t', Form::Literal),
                    Some(escaped @ ('\'' | '"' | '\\')) => self.push(escaped, Form::Literal),
                    Some(_) | None => self.note(Form::Dynamic),
                },
                _ => self.push(character, Form::Literal),
            }
        }
        self.note(Form::Dynamic);
    }

    /// Reads the rest of `$(cat <<'EOF' … EOF)`, which is how models usually pass several lines as one argument.
    fn read_substituted_here_document(&mut self) {
        let document = self.read_delimiter().filter(|_| self.skip("\n"));
        let Some(document) = document else { return self.note(Form::Dynamic) };
        let text = self.read_here_document(&document);
        self.word.get_or_insert_default().push_str(text.trim_end_matches('\n'));
        self.rest = self.rest.trim_start();
        if !self.skip(")") {
            self.note(Form::Dynamic);
        }
    }

    fn read_delimiter(&mut self) -> Option<HereDocument<'a>> {
        let found = DELIMITER.captures(self.rest)?;
        let delimiter = (2..=5).find_map(|group| found.get(group))?;
        let has_closing_quote = found.get(2).or(found.get(3)).is_some();
        self.rest = &self.rest[delimiter.end() + usize::from(has_closing_quote)..];
        Some(HereDocument {
            delimiter: delimiter.as_str(),
            is_quoted: found.get(5).is_none(),
            strips_tabs: found.get(1).is_some(),
        })
    }

    /// Reads the lines of a here-document and its delimiter, and returns the lines.
    fn read_here_document(&mut self, document: &HereDocument) -> String {
        let mut text = String::new();
        while !self.rest.is_empty() {
            let (line, rest) = self.rest.split_once('\n').unwrap_or((self.rest, ""));
            let line = if document.strips_tabs { line.trim_start_matches('\t') } else { line };
            self.rest = rest;
            if line == document.delimiter {
                let is_text =
                    !text.contains('\0') && (document.is_quoted || !text.contains(['$', '`', '\\']));
                self.note(if is_text { Form::Literal } else { Form::Dynamic });
                return text;
            }
            text.extend([line, "\n"]);
        }
        self.note(Form::Dynamic);
        text
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::test_size;

    /// Returns the words that bash passes to the one command `gt` in `script`, or `None` if it does anything else.
    fn words_by_bash(script: &str) -> Option<Vec<String>> {
        let mut bash = std::process::Command::new("bash");
        bash.args(["-rc", &format!("gt() {{ printf '%s\\0' gt \"$@\"; }}; \n{script}")]).env_clear();
        let output = bash.output().unwrap();
        let words = String::from_utf8(output.stdout).unwrap();
        output.stderr.is_empty().then(|| words.split_terminator('\0').map(String::from).collect())
    }

    #[test]
    fn each_way_to_write_a_note_is_read_as_bash_reads_it() {
        let cases = [
            ("gt -m 'Notes.\n\n## Done\n- `a` costs $5; \"b\" > c'", Form::Plain),
            (r#"gt '\d' 'it'"'"'s' "it's" '' a=b"#, Form::Plain),
            (r"gt 'it'\''s'", Form::Literal),
            (r#"gt "a \`b\` \$5 \"c\" \\ \d 5$ wow!" 'C:\' a\ b café#1"#, Form::Literal),
            (r"gt $'a\n\t\'b\' \\'", Form::Literal),
            ("gt a \\\n  b # c", Form::Literal),
            ("gt \"$(cat <<'EOF'\n## A\n\n1) `b` $(c) \"d\" it's\nEOF\n)\" e", Form::Literal),
            ("gt \"$(cat <<-END\n\tplain\n\tEND\n  )\"", Form::Literal),
        ];
        for (script, form) in cases {
            let parsed = parse(script);
            assert_eq!((parsed.form, parsed.commands.len()), (form, 1), "{script}");
            // The shell has no PATH, so `cat` is a function there.
            let with_cat = format!("cat() {{ IFS= read -rd '' text; printf %s \"$text\"; }}\n{script}");
            assert_eq!(Some(&parsed.commands[0].words), words_by_bash(&with_cat).as_ref(), "{script}");
        }
    }

    #[test]
    fn whatever_could_do_more_than_pass_text_is_dynamic() {
        let scripts = [
            "gt \"`id`\"",
            "gt \"$(id)\"",
            "gt \"$HOME\"",
            "gt \"costs $5\"",
            "gt $(id)",
            "gt > x",
            "gt < x",
            "gt <<< x",
            "gt <(id)",
            "gt *",
            "gt ~",
            "gt {a,b}",
            "gt &",
            "gt 'it's done'",
            "gt \"a",
            r"gt $'\x41'",
            "gt 'a\0'",
            "gt <<EOF\n$(id)\nEOF",
            "gt <<'EOF'\nno end",
            "gt <<'EOF'",
            "gt ;;# end",
            "gt \"$(cat <<'EOF'\na\nEOF\nid\n)\"",
            "gt \"$(cat <<'EOF'; id\na\nEOF\n)\"",
            "gt \"$(cat <<EOF\n`id`\nEOF\n)\"",
        ];
        for script in scripts {
            assert_eq!(parse(script).form, Form::Dynamic, "{script}");
        }
    }

    proptest! {
        #[test]
        fn any_quoted_word_is_plain_and_unchanged(word in r#"[a\\'"$`!#=;\n é]{0,12}"#) {
            let parsed = parse(&format!("gt {} end", quote(&word)));
            prop_assert_eq!((parsed.form, &parsed.commands[0].words[1]), (Form::Plain, &word));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(test_size::pick(1000, 30_000)))]

        #[test]
        fn bash_agrees_about_any_command_that_is_only_text(rest in r#"(a|\\|\\|'|'|"|"|[$`#;\n ]){0,10}"#) {
            let script = format!("gt {rest} end");
            if let Script { commands, form: Form::Plain | Form::Literal } = parse(&script)
                && let [command] = &commands[..]
            {
                prop_assert_eq!(Some(command.words.clone()), words_by_bash(&script));
            }
        }
    }
}
