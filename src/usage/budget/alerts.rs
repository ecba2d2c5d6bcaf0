//! Storing each budget's stage, and telling a person when it is nearly used, is used up, or cannot be measured.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;

use super::stage::{BudgetStage, WARNING_SHARE};
use super::standing::{LastStage, Spender, Standing, budget_holders, standings};
use crate::address::DAEMON;
use crate::context::Context;
use crate::notify::{self, Alert, Severity};
use crate::store::escalations::EscalationDraft;
use crate::town::lock::Lock;
use crate::usage::prices;

/// The starts of the alerts' conditions.
const NEARLY_USED: &str = "budget-warning:";
const USED_UP: &str = "budget:";
const UNPRICED: &str = "unpriced:";
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// Reviews the budgets that cover one agent, after it has made requests.
pub fn review_for(context: &Context, address: &str) -> Result<()> {
    let _lock = lock_reviews(context);
    standings(context, &[address.into()])?.iter().try_for_each(|standing| review(context, standing))
}

/// Reviews every budget, and resolves the alerts about those that are gone.
pub fn review_all(context: &Context) -> Result<()> {
    let _lock = lock_reviews(context);
    let store = &context.store;
    let holders = budget_holders(context)?;
    let standings = standings(context, &holders)?;
    standings.iter().try_for_each(|standing| review(context, standing))?;
    for key in store.keys::<LastStage>()? {
        if !standings.iter().any(|standing| standing.spender.key() == key) {
            [NEARLY_USED, USED_UP]
                .iter()
                .try_for_each(|start| notify::resolve(context, &format!("{start}{key}")))?;
            store.delete::<LastStage>(&key)?;
        }
    }
    let unpriced =
        BTreeSet::from_iter(standings.iter().flat_map(unpriced_models).map(|it| format!("{UNPRICED}{it}")));
    let open = store.conditions_starting_with(UNPRICED)?;
    open.iter()
        .filter(|it| !unpriced.contains(*it))
        .try_for_each(|condition| notify::resolve(context, condition))
}

/// Takes the lock that is held from reading the counts to storing the stage. Without it, a review of older counts could
/// take back a newer review's alert, which would then be raised again. A review goes on even if it gets no lock.
fn lock_reviews(context: &Context) -> Option<Lock> {
    context.town.try_lock("budgets.review", LOCK_WAIT).ok().flatten()
}

/// Raises the alerts that a budget's standing calls for, and stores its stage.
fn review(context: &Context, standing: &Standing) -> Result<()> {
    unpriced_models(standing)
        .try_for_each(|model| notify::alert(context, about_unpriced(standing, model)))?;
    let key = standing.spender.key();
    let before: LastStage = context.store.get_or_default(key)?;
    let now = LastStage { stage: standing.stage, settings: standing.budget.to_string() };
    if now == before {
        return Ok(());
    }
    let [nearly_used, used_up] = [NEARLY_USED, USED_UP].map(|start| format!("{start}{key}"));
    // An agent that goes on with most of its budget used needs no new warning, unless the budget has been edited.
    let is_news = before.stage == BudgetStage::Ample || before.settings != now.settings;
    match standing.stage {
        BudgetStage::Ample => {
            notify::resolve(context, &nearly_used).and(notify::resolve(context, &used_up))?
        }
        BudgetStage::NearlyUsed => {
            notify::resolve(context, &used_up)?;
            if is_news {
                notify::raise(context, DAEMON, &warning(standing, nearly_used))?;
            }
        }
        BudgetStage::UsedUp => {
            notify::resolve(context, &nearly_used)?;
            notify::alert(context, about_stop(standing, used_up))?;
        }
    }
    context.store.put(key, &now)?;
    if (before.stage == BudgetStage::UsedUp) != (now.stage == BudgetStage::UsedUp) {
        // Other agents may have to be stopped or resumed now, here or in the fleet.
        context.town.deacon_pipe().wake();
        context.town.fleet_pipe().wake();
    }
    Ok(())
}

/// The models whose requests a budget in dollars cannot count.
fn unpriced_models<'a>(standing: &'a Standing) -> impl Iterator<Item = &'a String> {
    standing.spent.unpriced.iter().filter(|_| standing.budget.usd.is_some())
}

fn warning(standing: &Standing, condition: String) -> EscalationDraft {
    let title = format!("{} has used {:.0}% of its budget", standing.spender, WARNING_SHARE * 100.0);
    let advice = format!(
        "It has used {}. At the limit, gt interrupts {}. To allow more, raise {} in town.toml. `gt usage` shows what was \
         spent.",
        standing.amounts(),
        if standing.spender == Spender::Town { "every agent" } else { "its turn" },
        standing.spender.setting()
    );
    let alert = Alert { condition: Some(condition), agent: standing.spender.address(), title, advice };
    EscalationDraft { severity: Severity::Medium.name(), ..alert.into_draft() }
}

fn about_stop<'a>(standing: &Standing<'a>, condition: String) -> Alert<'a> {
    let what = match standing.spender {
        Spender::Town => "gt interrupts every agent, gives them no messages and claims no issues. They go on",
        Spender::Agent(_) => "gt interrupts its turn, and gives it no messages. It goes on",
    };
    let otherwise = match standing.window {
        Some(_) => format!(
            "when the spending in that window is below {:.0}% of the limit again, or ",
            WARNING_SHARE * 100.0
        ),
        None => String::new(),
    };
    let advice = format!(
        "{what} in the same conversation {otherwise}when you raise {} in town.toml. `gt usage` shows what was spent.",
        standing.spender.setting()
    );
    Alert {
        condition: Some(condition),
        agent: standing.spender.address(),
        title: standing.to_string(),
        advice,
    }
}

fn about_unpriced<'a>(standing: &Standing<'a>, model: &str) -> Alert<'a> {
    let advice = format!(
        "Its requests do not count against a budget in dollars, so they are not limited. The built-in prices are of {}. \
         Give the budget a limit in `tokens`, or add the model's prices for a million tokens to town.toml:\n\n\
         [prices.{model:?}]\ninput = 3\noutput = 15\ncache_read = 0.3",
        prices::source()
    );
    Alert {
        condition: Some(format!("{UNPRICED}{model}")),
        agent: standing.spender.address(),
        title: format!(
            "the model {model} is unpriced, so the budget of {} cannot count it",
            standing.spender
        ),
        advice,
    }
}
