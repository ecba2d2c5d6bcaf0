//! Giving a window its size back when the last client leaves it. tmux would keep that client's size, which may be too
//! small for an agent's screen to be read. The work is done by tmux hooks, so it costs nothing until a client leaves.

use tmux_interface::TmuxCommand;

/// The columns and rows of a window that no client is looking at.
pub const WINDOW_SIZE: (usize, usize) = (160, 50);
/// The least columns and rows that an agent's pane gets back in a split window.
const SMALLEST_PANE: (usize, usize) = (80, 24);
/// The hooks that run when a client may have left a session. The first also runs when its terminal is killed.
const HOOKS: [&str; 2] = ["client-detached", "client-session-changed"];
/// Our place in each hook's list of commands. A fixed place makes setting it repeatable, and keeps other hooks.
const HOOK_INDEX: u32 = 71;
/// The pattern of the command line of an agent's pane, as opposed to one that a person has split off.
const AGENT_COMMAND: &str = "* launch *";

/// The commands that set the hooks. They change a whole server, so they are only for the town's own.
pub fn set_hooks<'a>() -> [TmuxCommand<'a>; HOOKS.len()] {
    HOOKS.map(|hook| {
        let mut command = TmuxCommand::new();
        command.name("set-hook").push_flag("-g");
        command.push_param(format!("{hook}[{HOOK_INDEX}]")).push_param(restoring_script());
        command
    })
}

/// The command that restores the sizes now if the server has no hooks yet, for a window that a client has already left.
pub fn restore_unless_hooked<'a>() -> TmuxCommand<'a> {
    let mut command = TmuxCommand::new();
    command.name("if-shell").push_flag("-F").push_param(format!("#{{?{}[{HOOK_INDEX}],0,1}}", HOOKS[0]));
    command.push_param(restoring_script());
    command
}

fn restoring_script() -> String {
    let (columns, rows) = SMALLEST_PANE;
    // Each step is expanded just before it runs, so it sees the sizes that the one before has left.
    let steps =
        [restore_windows(), enlarge_panes("width", "-x", columns), enlarge_panes("height", "-y", rows)];
    steps.map(|step| format!("run-shell -C '{step}'")).join(" ; ")
}

/// A format that expands to the commands that resize each window of the sessions that have no client. `resize-window`
/// also fixes the size for good, so that is undone for the sake of the next client.
fn restore_windows() -> String {
    let (columns, rows) = WINDOW_SIZE;
    let has_size = format!("#{{==:#{{window_width}}x#{{window_height}},{columns}x{rows}}}");
    let resize = format!(
        "resize-window -t #{{window_id}} -x {columns} -y {rows} ; set-option -wu -t #{{window_id}} window-size ; "
    );
    format!("#{{S:#{{?session_attached,,#{{W:#{{?{has_size},,{resize}}}}}}}}}")
}

/// A format that expands to the commands that bring one `dimension` of each unwatched agent's pane up to `least`. The
/// three conditions are matched as one text, because tmux 3.2 allows only ten levels of nested formats.
fn enlarge_panes(dimension: &str, flag: &str, least: usize) -> String {
    let facts =
        format!("#{{session_attached}}:#{{e|<:#{{pane_{dimension}}},{least}}}:#{{pane_start_command}}");
    let is_too_small = format!("#{{m:0:1:{AGENT_COMMAND},{facts}}}");
    let resize = format!("resize-pane -t #{{pane_id}} {flag} {least} ; ");
    format!("#{{S:#{{W:#{{P:#{{?{is_too_small},{resize},}}}}}}}}")
}
