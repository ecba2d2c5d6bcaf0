//! Deciding whether a script that an agent CLI is about to run has only the `gt` commands of the agent's role. This
//! module does no I/O.
//!
//! Each CLI has its own idea of a safe command, and asks about notes that are quite ordinary. So `gt` reads the script
//! itself, and has the CLI run a plain spelling of what it has read. Nothing that it overlooked can then run.

use super::role::Role;
use super::shell::{self, Form, Script, SimpleCommand};

/// The words that may come before a command's name.
const KEYWORDS: [&str; 8] = ["if", "then", "else", "elif", "while", "until", "do", "{"];

/// What a script has of a role's own commands.
#[derive(Debug, PartialEq)]
pub enum OwnCommands {
    /// The script has only such commands, and every shell reads it in the same way.
    Only,
    /// The script has only such commands, and this plain script must run in its place.
    OnlyIfRewritten(String),
    /// The script has such a command, but also another program, an expansion or a redirection.
    Mixed,
    None,
}

pub fn find(role: Role, script: &str) -> OwnCommands {
    let Script { commands, form } = shell::parse(script);
    let is_own = |command: &SimpleCommand| {
        let before_name = |word: &&String| KEYWORDS.contains(&word.as_str()) || word.contains('=');
        let name = command.words.iter().take_while(before_name).count();
        role.as_allowed(&command.words[name..]).is_some()
    };
    if !commands.iter().any(is_own) {
        return OwnCommands::None;
    }
    match simplify(role, &commands) {
        Some(simple) if form == Form::Plain && simple == commands => OwnCommands::Only,
        Some(simple) if form != Form::Dynamic => OwnCommands::OnlyIfRewritten(as_script(&simple)),
        Some(_) | None => OwnCommands::Mixed,
    }
}

/// Returns the commands with each here-document as an argument. Returns `None` unless they are all the role's own.
fn simplify(role: Role, commands: &[SimpleCommand]) -> Option<Vec<SimpleCommand>> {
    let mut simple = Vec::new();
    let mut commands = commands.iter().peekable();
    while let Some(SimpleCommand { operator, words, input }) = commands.next() {
        let is_printing_input = words == &["cat"] && input.is_some();
        let reader =
            commands.next_if(|next| is_printing_input && next.operator == "|" && next.input.is_none());
        let mut words = role.as_allowed(reader.map_or(words, |reader| &reader.words))?;
        if let Some(input) = input {
            *words.iter_mut().find(|word| *word == "--stdin")? = format!("--message={input}");
        }
        if *operator == "|" {
            return None;
        }
        simple.push(SimpleCommand { operator, words, input: None });
    }
    Some(simple)
}

fn as_script(commands: &[SimpleCommand]) -> String {
    let words = commands.iter().flat_map(|SimpleCommand { operator, words, .. }| {
        let operator = (!operator.is_empty()).then(|| operator.to_string());
        operator.into_iter().chain(words.iter().map(|word| shell::quote(word)))
    });
    Vec::from_iter(words).join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_script_of_the_roles_commands_runs_as_it_is() {
        let scripts = [
            "gt status\n",
            "gt handoff -s 'x; $y' -m 'Notes.\n\n## Done\n- `z`'",
            "gt mail send a -s \"it's > 3\nlines\"",
            "gt mail read 1 && gt mail read 2; gt status",
        ];
        for script in scripts {
            assert_eq!(find(Role::Agent, script), OwnCommands::Only, "{script}");
        }
    }

    #[test]
    fn other_ways_to_pass_text_are_rewritten_as_plain_ones() {
        let cases = [
            ("gt handoff --stdin <<'EOF'\n## `a`\nEOF", "gt handoff '--message=## `a`\n'"),
            (
                "cat <<'EOF' | gt handoff --stdin -s a\nb\nEOF\ngt status",
                "gt handoff '--message=b\n' -s a ; gt status",
            ),
            ("gt handoff -m \"$(cat <<'EOF'\n1) it's\nEOF\n)\" 2>&1", r#"gt handoff -m '1) it'"'"'s'"#),
            ("gt mail # '; id\n", "gt mail"),
            (r"gt mail 'a\' \; id", r"gt mail 'a'\\'' ';' id"),
            ("gt worker retry --help", "gt help worker retry"),
            ("gt merge shop 1 --reason --dry-run", "gt merge --dry-run shop 1 --reason"),
        ];
        for (script, plain) in cases {
            assert_eq!(find(Role::Deacon, script), OwnCommands::OnlyIfRewritten(plain.into()), "{script}");
            assert_eq!(find(Role::Deacon, plain), OwnCommands::Only, "{plain}");
        }
    }

    #[test]
    fn nothing_else_is_approved_along_with_them() {
        let scripts = [
            "gt mail; id",
            "gt mail\nid",
            "id && gt mail",
            "gt mail | sh",
            "gt status | gt handoff --stdin",
            "gt mail && gt down",
            "gt mail > x",
            "gt mail $(id)",
            "gt mail \"`id`\"",
            "gt mail 'it's'",
            "gt mail \\' ; id \\'",
            "gt mail # '\nid\n'",
            "gt mail <<'EOF'\nEOF\nid",
            "cat x | gt mail --stdin",
            "cat x <<'EOF' | gt mail --stdin\nEOF",
            "X=1 gt mail",
            "for n in 1 2; do gt mail read $n; done",
        ];
        for script in scripts {
            assert_eq!(find(Role::Agent, script), OwnCommands::Mixed, "{script}");
        }
    }

    #[test]
    fn a_script_without_them_is_left_to_the_cli() {
        let scripts = [
            "",
            "gt",
            "gt down",
            "gt mailx",
            "./gt mail",
            "gt deacon patrol",
            "gt --town x mail",
            "git commit -m 'then; gt mail'",
            "cat > run.sh <<'EOF'\ngt mail inbox\nEOF",
        ];
        for script in scripts {
            assert_eq!(find(Role::Agent, script), OwnCommands::None, "{script}");
        }
        assert_eq!(find(Role::Deacon, "gt merge shop 1"), OwnCommands::None);
    }
}
