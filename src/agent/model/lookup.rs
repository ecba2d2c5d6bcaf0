//! Finding the agent or mailbox that a typed name refers to.

use anyhow::Result;

use super::assignment;
use crate::address::{BOOT, DEACON, OVERSEER, normalise, session_of};
use crate::context::Context;
use crate::text;

/// The error for a name that stands for no agent or mailbox on this machine.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct UnknownName {
    pub given: String,
    message: String,
}

/// Returns the address of every agent that is kept running: the Deacon, the configured agents, and the workers that
/// have a step in progress.
pub fn supervised(context: &Context) -> Result<Vec<String>> {
    let configured = std::iter::once(DEACON.to_owned()).chain(context.config.agents.keys().cloned());
    Ok(configured.chain(assignment::open_addresses(context)?).collect())
}

/// Resolves `given` to the address of a supervised agent.
pub fn agent(context: &Context, given: &str) -> Result<String> {
    resolve(given, "agent", supervised(context)?.iter().map(String::as_str))
}

/// Resolves `given` to a supervised agent or to Boot. Boot has a session that can be viewed, although it has no
/// lifecycle of its own.
pub fn agent_or_boot(context: &Context, given: &str) -> Result<String> {
    resolve(given, "agent", supervised(context)?.iter().map(String::as_str).chain([BOOT]))
}

/// Resolves `given` to an address that can receive mail: a supervised agent or the overseer.
pub fn mailbox(context: &Context, given: &str) -> Result<String> {
    resolve(given, "address", supervised(context)?.iter().map(String::as_str).chain([OVERSEER]))
}

/// Finds the `known` address that `given` names, either directly or by its tmux session. The error calls `given` an
/// unknown `noun`, and suggests what was meant.
pub fn resolve<'a>(given: &str, noun: &str, known: impl Iterator<Item = &'a str> + Clone) -> Result<String> {
    let wanted = normalise(given);
    let by_address = known.clone().find(|address| *address == wanted);
    if let Some(address) = by_address.or_else(|| known.clone().find(|address| session_of(address) == wanted))
    {
        return Ok(address.to_owned());
    }
    let similar = text::closest_names(&wanted, known.clone());
    let hint = if similar.is_empty() {
        format!("the known ones are {}", text::shorten(&known.collect::<Vec<_>>().join(", "), 300))
    } else {
        format!("did you mean {}?", similar.join(" or "))
    };
    let message = format!("unknown {noun} {:?}; {hint}", text::shorten(given, 100));
    Err(UnknownName { given: given.into(), message }.into())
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
