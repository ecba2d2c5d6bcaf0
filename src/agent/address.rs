//! Addresses, session names, and the other spellings that lead to them.

use anyhow::{Result, anyhow};

use super::assignment;
use crate::context::Context;
use crate::text;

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

/// Everyone who is kept running: the Deacon, the configured agents, and the workers with a step under way.
pub fn supervised(context: &Context) -> Result<Vec<String>> {
    let configured = std::iter::once(DEACON.to_owned()).chain(context.config.agents.keys().cloned());
    Ok(configured.chain(assignment::open_addresses(context)?).collect())
}

pub fn agent(context: &Context, given: &str) -> Result<String> {
    resolve(given, "agent", supervised(context)?.iter().map(String::as_str))
}

/// Boot has a session to look at, though no lifecycle of its own.
pub fn agent_or_boot(context: &Context, given: &str) -> Result<String> {
    resolve(given, "agent", supervised(context)?.iter().map(String::as_str).chain([BOOT]))
}

pub fn mailbox(context: &Context, given: &str) -> Result<String> {
    resolve(given, "address", supervised(context)?.iter().map(String::as_str).chain([OVERSEER]))
}

pub fn is_gts_own(address: &str) -> bool {
    [BOOT, DAEMON].contains(&address)
}

fn resolve<'a>(given: &str, noun: &str, known: impl Iterator<Item = &'a str> + Clone) -> Result<String> {
    let wanted = normalise(given);
    let by_address = known.clone().find(|address| *address == wanted);
    if let Some(address) = by_address.or_else(|| known.clone().find(|address| session_of(address) == wanted))
    {
        return Ok(address.to_owned());
    }
    let near = text::near(&wanted, known.clone());
    let way_out = if near.is_empty() {
        format!("the known ones are {}", text::shorten(&known.collect::<Vec<_>>().join(", "), 300))
    } else {
        format!("did you mean {}?", near.join(" or "))
    };
    Err(anyhow!("unknown {noun} {:?}; {way_out}", text::shorten(given, 100)))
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

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(given: &str) -> Result<String> {
        resolve(given, "address", [DEACON, "web", "gt-web", "shop/witness"].into_iter())
    }

    #[test]
    fn every_spelling_leads_to_the_address() {
        let cases = [
            ("deacon/", DEACON),
            ("hq-deacon", DEACON),
            ("shop/deacon", DEACON),
            ("gt-shop-witness", "shop/witness"),
            ("shop/crew/witness", "shop/witness"),
            ("gt-web", "gt-web"),
        ];
        for (given, address) in cases {
            assert_eq!(resolved(given).unwrap(), address);
        }
    }

    #[test]
    fn a_prefix_is_no_match() {
        assert!(resolved("deac").unwrap_err().to_string().ends_with("did you mean deacon?"));
        assert!(resolved("zzz").unwrap_err().to_string().contains("the known ones are deacon, web"));
    }
}
