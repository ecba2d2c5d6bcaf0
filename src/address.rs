//! Addresses, session names, and the other spellings that lead to them.

pub const OVERSEER: &str = "overseer";
pub const DEACON: &str = "deacon";
pub const BOOT: &str = "boot";
pub const DAEMON: &str = "daemon";

pub fn session_of(address: &str) -> String {
    if address == DEACON { "hq-deacon".into() } else { format!("gt-{}", address.replace('/', "-")) }
}

pub fn of_worker(rig: &str, issue: u32) -> String {
    format!("{rig}/{issue}")
}

/// Its rig and its issue.
pub fn as_worker(address: &str) -> Option<(&str, u32)> {
    address.split_once('/').and_then(|(rig, issue)| Some((rig, issue.parse().ok()?)))
}

pub fn is_gts_own(address: &str) -> bool {
    [BOOT, DAEMON].contains(&address)
}

/// Reduces Gas Town's longer spellings to ours.
pub fn normalise(given: &str) -> String {
    match given.trim().trim_end_matches('/').split('/').collect::<Vec<_>>()[..] {
        [rig, "polecats" | "crew", name] => format!("{rig}/{name}"),
        [_, DEACON] => DEACON.into(),
        [DEACON, BOOT] => BOOT.into(),
        ["hq", role] => role.into(),
        ref parts => parts.join("/"),
    }
}
