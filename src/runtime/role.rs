//! An agent CLI's role, and the `gt` commands that each role may run without approval. This module does no I/O.

use crate::address::{self, DEACON};

const FOR_ALL: [&str; 7] = ["mail", "handoff", "escalate", "remind", "prime", "status", "help"];
/// The commands that look at a rig and its workers, and change nothing.
const FOR_LOOKING_AT_RIGS: [&str; 9] = [
    "events",
    "worker list",
    "worker show",
    "rig list",
    "rig status",
    "rig guard",
    "fleet status",
    "formula show",
    "merge --dry-run",
];
const FOR_WATCHERS: [&str; 5] = ["inspect", "peek", "agent list", "session list", "nudge"];
const FOR_THE_REFINERY: [&str; 1] = ["refinery"];
const FOR_WORKERS: [&str; 2] = ["done", "worker brief"];
const FOR_TASKS: [&str; 3] = ["done", "task show", "task list"];
const FOR_THE_DEACON: [&str; 14] = [
    "deacon patrol",
    "deacon heartbeat",
    "deacon health-check",
    "deacon health-state",
    "deacon force-kill",
    "deacon cleanup-orphans",
    "deacon status",
    "daemon status",
    "daemon logs",
    "boot status",
    "backup list",
    "service status",
    "runtime show",
    "doctor",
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

    /// Whether the role only looks at other agents and advises them, for which it needs no tool but a shell.
    pub fn is_watcher(self) -> bool {
        matches!(self, Role::Deacon | Role::Witness)
    }

    /// Whether the role's job includes looking at rigs and their pull requests.
    pub fn looks_at_rigs(self) -> bool {
        matches!(self, Role::Deacon | Role::Witness | Role::Refinery)
    }

    /// Whether the role has nothing to do until mail wakes it.
    pub fn waits_for_mail(self) -> bool {
        matches!(self, Role::Witness | Role::Refinery)
    }

    /// Returns the `gt` commands that this role may run without approval, such as `gt mail`.
    ///
    /// A flag of such a command that changes something, like `--fix` or `--enable`, must itself refuse an agent CLI.
    pub fn allowed_commands(self) -> impl Iterator<Item = String> {
        let more: &[&[&str]] = match self {
            Role::Deacon => &[&FOR_LOOKING_AT_RIGS, &FOR_WATCHERS, &FOR_THE_DEACON],
            Role::Witness => &[&FOR_LOOKING_AT_RIGS, &FOR_WATCHERS],
            Role::Refinery => &[&FOR_LOOKING_AT_RIGS, &FOR_THE_REFINERY],
            Role::Worker => &[&FOR_WORKERS],
            Role::Agent => &[&FOR_TASKS],
        };
        FOR_ALL.iter().chain(more.iter().copied().flatten()).map(|command| format!("gt {command}"))
    }

    /// Returns `words` as they must be run if they are one of the allowed commands. A flag that makes the command an
    /// allowed one is moved to the front, where it cannot be another flag's value and where a CLI's rules look for it.
    /// A request for another command's help becomes `gt help`.
    pub fn as_allowed(self, words: &[String]) -> Option<Vec<String>> {
        let allowed = self.allowed_commands().find_map(|command| {
            let mut words = words.to_vec();
            for (place, wanted) in command.split(' ').enumerate() {
                let found = place + words.get(place..)?.iter().position(|word| word == wanted)?;
                if found != place && !wanted.starts_with("--") {
                    return None;
                }
                words[place..=found].rotate_right(1);
            }
            Some(words)
        });
        allowed.or_else(|| match words {
            [gt, about @ .., flag] if gt == "gt" && ["--help", "-h"].contains(&flag.as_str()) => {
                Some([&[gt.clone(), "help".into()], about].concat())
            }
            _ => None,
        })
    }
}
