//! The brake on mail loops. While it is on, messages between the agents of a loop are held: they are stored, but they
//! wake nobody. The rule that finds a loop is in `mail::loops`.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::address::{self, DEACON, OVERSEER};
use crate::agent::delivery;
use crate::agent::model::activity::Activity;
use crate::context::Context;
use crate::mail::loops::{Correspondent, Effort, Hop, ToolCount};
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;
use crate::text;

const CONDITION_PREFIX: &str = "mail-loop:";

/// The brake on one loop. Its key is the list of the agents that it began with.
#[derive(Serialize, Deserialize)]
pub struct Brake {
    agents: BTreeSet<String>,
    last_held: Moment,
}

impl Document for Brake {
    const KIND: &'static str = "mail_brake";
    const IS_REBUILT: bool = true;
}

/// What the brake makes of one message.
#[derive(Default)]
pub struct Passage {
    /// The recipients that must not be woken.
    pub held_for: Vec<String>,
    /// The recipients of earlier held mail that this message has released.
    released: Vec<String>,
    /// Whether a brake has begun or ended, so that the alerts are out of date.
    changes_brakes: bool,
}

/// Notes a message from `from` to each of `recipients`, and decides for whom it is held. A person's message releases
/// the brakes on its recipients. Call this in the transaction that stores the message, and `Passage::finish` after it.
pub fn pass(context: &Context, from: &str, recipients: &[&str], is_task: bool) -> Result<Passage> {
    let recipients = Vec::from_iter(recipients.iter().copied().filter(|to| *to != from && can_loop(to)));
    let mut passage = Passage::default();
    if from == OVERSEER {
        recipients.iter().try_for_each(|to| release(context, to, &mut passage))?;
        return Ok(passage);
    }
    let rounds = context.config.settings.mail.loop_rounds as usize;
    if !can_loop(from) || recipients.is_empty() || rounds == 0 {
        return Ok(passage);
    }
    let (store, now) = (&context.store, clock::now());
    passage.changes_brakes = end_quiet_brakes(context, now)? > 0;
    let activity: Activity = store.get_or_default(from)?;
    let tools = activity.run.map(|run| ToolCount { run: run.as_str().into(), done: activity.tools_done });
    let mut sender: Correspondent = store.get_or_default(from)?;
    let effort = sender.send(tools, now);
    store.put(from, &sender)?;
    for to in recipients {
        let chain = sender.chain_with(Hop { from: from.into(), to: to.into(), is_task }, rounds);
        if effort == Effort::Little {
            let is_between = |brake: &Brake| brake.agents.contains(from) && brake.agents.contains(to);
            let mut brake = store.all::<Brake>()?.into_iter().find(|(_, brake)| is_between(brake));
            if let (None, Some(agents)) = (&brake, chain.agents_in_loop(rounds)) {
                brake = Some(brake_for(context, from, agents, now)?);
                passage.changes_brakes = true;
            }
            if let Some((key, brake)) = brake {
                store.put(&key, &Brake { last_held: now, ..brake })?;
                passage.held_for.push(to.into());
                continue;
            }
        }
        store.update(to, |recipient: &mut Correspondent| {
            recipient.receive(chain, now);
            Ok(())
        })?;
    }
    Ok(passage)
}

impl Passage {
    pub fn is_held_for(&self, recipient: &str) -> bool {
        self.held_for.iter().any(|held| held == recipient)
    }

    /// Updates the alerts, and announces released mail. A failure is only logged, because the message is stored and the
    /// patrol does both again.
    pub fn finish(&self, context: &Context) {
        if self.changes_brakes
            && let Err(error) = update_alerts(context)
        {
            tracing::warn!("cannot update the alerts about mail loops: {error:#}");
        }
        for recipient in &self.released {
            delivery::announce(context, address::DAEMON, recipient, delivery::NEW_MAIL);
        }
    }

    /// The words that tell the sender to stop, if the message was held.
    pub fn warning(&self) -> Option<String> {
        (!self.held_for.is_empty()).then(|| {
            format!(
                "STOP: you are in a mail loop. The message is stored, but {0} will not be notified, so no answer \
                 will come. Do not send it again, and do not reply to, thank or nudge {0}. The overseer has been \
                 told. Go on with your own work, or end your turn if you have none.",
                self.held_for.join(" and ")
            )
        })
    }
}

/// Notes that an agent ran a command such as `gt mail read`, so that the tool call does not count as work.
pub fn note_mailbox_command(context: &Context, address: &str) -> Result<()> {
    if context.store.get::<Correspondent>(address)?.is_none() {
        return Ok(());
    }
    context.store.update(address, |agent: &mut Correspondent| {
        agent.note_mailbox_command();
        Ok(())
    })
}

/// Ends the brakes that have been quiet for long enough, and keeps one alert open for each of the others. Also forgets
/// the old chains of workers and removed agents, which would otherwise pile up.
pub fn review(context: &Context) -> Result<()> {
    let now = clock::now();
    // Read first, so that an idle town takes no write lock.
    if context.store.all::<Brake>()?.values().any(|brake| is_quiet(context, brake, now)) {
        context.store.atomically(|| end_quiet_brakes(context, now))?;
    }
    for (address, _) in context.store.all::<Correspondent>()?.iter().filter(|(_, it)| it.is_stale(now)) {
        if !context.config.agents.contains_key(address) {
            context.store.delete::<Correspondent>(address)?;
        }
    }
    update_alerts(context)
}

/// Whether messages to and from `address` can be part of a loop. Those of a person and of `gt` itself cannot.
fn can_loop(address: &str) -> bool {
    address != OVERSEER && address != DEACON && !address::is_gts_own(address)
}

/// Returns the brake for a loop that has just been found, with its key. A loop that shares an agent with an earlier one
/// joins that one's brake, so that a group in which everybody answers everybody raises one alert.
fn brake_for(
    context: &Context,
    from: &str,
    agents: BTreeSet<String>,
    now: Moment,
) -> Result<(String, Brake)> {
    let mut brakes = context.store.all::<Brake>()?.into_iter();
    if let Some((key, mut brake)) = brakes.find(|(_, brake)| !brake.agents.is_disjoint(&agents)) {
        brake.agents.extend(agents);
        return Ok((key, brake));
    }
    let brake = Brake { agents, last_held: now };
    context.store.record("agent.looping", Some(from), &title(&brake))?;
    Ok((names(&brake).join(","), brake))
}

/// Ends the brakes on `address`, and releases the mail that is held for it and for the other agents under them.
fn release(context: &Context, address: &str, passage: &mut Passage) -> Result<()> {
    let mut others = BTreeSet::new();
    for (key, brake) in context.store.all::<Brake>()?.iter().filter(|(_, it)| it.agents.contains(address)) {
        end(context, key, brake)?;
        others.extend(brake.agents.iter().filter(|agent| *agent != address).cloned());
        passage.changes_brakes = true;
    }
    context.store.delete::<Correspondent>(address)?;
    context.store.release_mail(address)?;
    for agent in others {
        if context.store.release_mail(&agent)? > 0 {
            passage.released.push(agent);
        }
    }
    Ok(())
}

/// Ends the quiet brakes, and returns how many there were. Their mail stays held, because announcing it would start the
/// loop again.
fn end_quiet_brakes(context: &Context, now: Moment) -> Result<usize> {
    let mut brakes = context.store.all::<Brake>()?;
    brakes.retain(|_, brake| is_quiet(context, brake, now));
    brakes.iter().try_for_each(|(key, brake)| end(context, key, brake))?;
    Ok(brakes.len())
}

fn is_quiet(context: &Context, brake: &Brake, now: Moment) -> bool {
    now.since(brake.last_held) >= context.config.settings.mail.loop_quiet
}

/// Removes a brake, and forgets its agents' chains so that their next messages start afresh.
fn end(context: &Context, key: &str, brake: &Brake) -> Result<()> {
    brake.agents.iter().try_for_each(|agent| context.store.delete::<Correspondent>(agent))?;
    context.store.delete::<Brake>(key)
}

fn update_alerts(context: &Context) -> Result<()> {
    for condition in context.store.conditions_starting_with(CONDITION_PREFIX)? {
        if context.store.get::<Brake>(&condition[CONDITION_PREFIX.len()..])?.is_none() {
            notify::resolve(context, &condition)?;
        }
    }
    for (key, brake) in &context.store.all::<Brake>()? {
        let Some(first) = brake.agents.first() else { continue };
        let advice = format!(
            "They did little else between the messages, so gt now stores their mail and nudges to each other \
             without waking the recipient. Nothing is lost: see `gt mail inbox {first}`.\n\nTo release the brake, \
             write to one of them, as in `gt nudge {first} 'WHAT TO DO NEXT'`. It also ends after {} in which \
             they send each other nothing. If the exchange is wanted, raise `mail.loop_rounds` in town.toml.",
            text::duration_text(context.config.settings.mail.loop_quiet)
        );
        let condition = Some(format!("{CONDITION_PREFIX}{key}"));
        notify::alert(context, Alert { condition, agent: Some(first), title: title(brake), advice })?;
    }
    Ok(())
}

fn title(brake: &Brake) -> String {
    format!("a mail loop: {} keep answering each other", names(brake).join(" and "))
}

fn names(brake: &Brake) -> Vec<&str> {
    brake.agents.iter().map(String::as_str).collect()
}
