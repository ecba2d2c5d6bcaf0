//! Finding an agent CLI's own process below the process that was launched, and telling what has become of it.

use crate::agent::rules::hazards;
use crate::os::process::ProcessId;
use crate::os::process_list::ProcessInfo;
use crate::os::process_tree::ProcessTree;

/// What one reading of the process table showed of a CLI.
#[derive(Clone, Copy, Debug, Default)]
pub struct CliProcessFacts {
    /// The first process that runs the runtime's program. `None` if there is none, as when the CLI has exited, has
    /// another name or runs in a container.
    pub id: Option<ProcessId>,
    pub is_stopped: bool,
    /// Whether nothing is left but shells, one of which is reading commands.
    pub is_only_a_shell: bool,
}

impl CliProcessFacts {
    pub fn of(process_tree: &ProcessTree, root: ProcessId, program: &str) -> CliProcessFacts {
        let processes = process_tree.tree(root.pid);
        let clis = Vec::from_iter(processes.iter().filter(|process| process.runs(program)));
        let first = clis.first().copied().or(processes.first());
        // Another copy of the CLI that a tool has started runs in another session.
        let is_own = |process: &ProcessInfo| first.is_some_and(|first| first.session == process.session);
        CliProcessFacts {
            id: clis.first().map(|process| process.id()),
            is_stopped: first.iter().chain(&clis).any(|process| process.is_suspended && is_own(process)),
            is_only_a_shell: processes.iter().all(|process| hazards::is_shell(process.words()))
                && processes.iter().any(|process| hazards::may_run_input(process.words())),
        }
    }
}
