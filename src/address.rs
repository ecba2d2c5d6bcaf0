//! Agent addresses, the tmux session names made from them, and the other spellings that `gt` accepts for them.

/// The address of the person who runs the town.
pub const OVERSEER: &str = "overseer";
pub const DEACON: &str = "deacon";
pub const BOOT: &str = "boot";
pub const DAEMON: &str = "daemon";
const CHECK_SUFFIX: &str = "+check";

/// Returns the name of the tmux session for `address`.
pub fn session_of(address: &str) -> String {
    if address == DEACON { "hq-deacon".into() } else { format!("gt-{}", address.replace('/', "-")) }
}

/// Returns the address of the worker for a rig's issue, such as `shop/12`.
pub fn of_worker(rig: &str, issue: u32) -> String {
    format!("{rig}/{issue}")
}

/// Splits a worker's address into its rig and its issue number. Returns `None` for any other address.
pub fn as_worker(address: &str) -> Option<(&str, u32)> {
    address.split_once('/').and_then(|(rig, issue)| Some((rig, issue.parse().ok()?)))
}

/// Returns the address under which the check of an agent's task runs, such as `shop+check`. No name can contain a `+`.
pub fn of_check(agent: &str) -> String {
    format!("{agent}{CHECK_SUFFIX}")
}

/// Returns the agent whose task is checked at `address`, or `None` for any other address.
pub fn as_check(address: &str) -> Option<&str> {
    address.strip_suffix(CHECK_SUFFIX)
}

/// Whether something runs at this address only while it has a step to do, as a worker and a task's check do.
pub fn runs_steps(address: &str) -> bool {
    as_worker(address).is_some() || as_check(address).is_some()
}

/// Returns true for Boot and the daemon, the parts of `gt` that send messages but have no mailbox.
pub fn is_gts_own(address: &str) -> bool {
    [BOOT, DAEMON].contains(&address)
}

/// Converts the longer spellings that Gas Town (another agent tool) uses, such as `shop/crew/a`, to `gt`'s own.
pub fn normalise(given: &str) -> String {
    match given.trim().trim_end_matches('/').split('/').collect::<Vec<_>>()[..] {
        [rig, "polecats" | "crew", name] => format!("{rig}/{name}"),
        [_, DEACON] => DEACON.into(),
        [DEACON, BOOT] => BOOT.into(),
        ["hq", role] => role.into(),
        ref parts => parts.join("/"),
    }
}

/// The address of a rig's witness.
pub fn of_witness(rig: &str) -> String {
    format!("{rig}/witness")
}

/// The address of a rig's refinery.
pub fn of_refinery(rig: &str) -> String {
    format!("{rig}/refinery")
}
