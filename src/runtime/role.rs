//! An agent CLI's role, and the `gt` commands that each role may run without approval. This module does no I/O.

use crate::address::{self, DEACON};

const FOR_ALL: [&str; 6] = ["mail", "handoff", "escalate", "remind", "prime", "status"];
const FOR_WATCHERS: [&str; 4] = ["inspect", "peek", "events", "nudge"];
const FOR_WORKERS: [&str; 2] = ["done", "worker brief"];
const FOR_THE_DEACON: [&str; 6] = [
    "deacon patrol",
    "deacon heartbeat",
    "deacon health-check",
    "deacon health-state",
    "deacon force-kill",
    "formula show",
];

/// The job that an agent has in the town, which follows from its address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Deacon,
    Witness,
    Refinery,
    Worker,
    /// An agent with no special role.
    Agent,
}

impl Role {
    pub fn of(address: &str) -> Role {
        match address.split_once('/') {
            Some((_, "witness")) => Role::Witness,
            Some((_, "refinery")) => Role::Refinery,
            Some(_) if address::as_worker(address).is_some() => Role::Worker,
            None if address == DEACON => Role::Deacon,
            Some(_) | None => Role::Agent,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Role::Deacon => DEACON,
            Role::Witness => "witness",
            Role::Refinery => "refinery",
            Role::Worker => "worker",
            Role::Agent => "agent",
        }
    }

    /// Returns the `gt` commands that this role may run without approval, such as `gt mail`.
    pub fn allowed_commands(self) -> impl Iterator<Item = String> {
        let more: [&[&str]; 2] = match self {
            Role::Deacon => [&FOR_WATCHERS, &FOR_THE_DEACON],
            Role::Witness => [&FOR_WATCHERS, &[]],
            Role::Worker => [&FOR_WORKERS, &[]],
            Role::Refinery | Role::Agent => [&[], &[]],
        };
        FOR_ALL.iter().chain(more.into_iter().flatten()).map(|command| format!("gt {command}"))
    }

    /// Returns true if a shell would run `script` as one of the allowed commands and nothing else.
    pub fn allows(self, script: &str) -> bool {
        let starts_with = |words: &[String], command: String| {
            command
                .split(' ')
                .enumerate()
                .all(|(index, word)| words.get(index).is_some_and(|given| given == word))
        };
        is_literal(script.trim())
            && shlex::split(script)
                .is_some_and(|words| self.allowed_commands().any(|it| starts_with(&words, it)))
    }
}

/// Returns true if `script` has nothing that any shell would treat as an operator, an expansion or an escape.
fn is_literal(script: &str) -> bool {
    let mut quote = None;
    script.chars().all(|character| match (quote, character) {
        (_, '\\') => false,
        (Some(open), _) if character == open => quote.take().is_some(),
        (Some('\''), _) => true,
        (Some(_), _) => !"$`!".contains(character),
        (None, '\'' | '"') => quote.replace(character).is_none(),
        (None, _) => character.is_ascii_alphanumeric() || " -_./:,=+@".contains(character),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_plain_command_of_the_role_is_allowed() {
        for script in ["gt mail inbox", "gt mail send a -s 'x; $y' -m \"it's > 3\nlines\"", "gt status\n"] {
            assert!(Role::Agent.allows(script), "{script}");
        }
        let refused = [
            "gt down",
            "gt mailx",
            "gt",
            "./gt mail",
            "X=1 gt mail",
            "gt deacon patrol",
            "gt mail; id",
            "gt mail\nid",
            "gt mail && id",
            "gt mail > x",
            "gt mail $(id)",
            "gt mail \"`id`\"",
            "gt mail 'a",
            "gt mail \\' ; id \\'",
            "gt mail # '\nid\n'",
            "gt mail *",
            "gt --town x mail",
        ];
        for script in refused {
            assert!(!Role::Agent.allows(script), "{script}");
        }
        assert!(Role::Deacon.allows("gt deacon patrol --until-attention"));
    }
}
