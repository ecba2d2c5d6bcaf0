//! Following up on a refinery that has read about a repair, and then neither proposes anything nor escalates.

use anyhow::Result;

use super::state::{self, FollowUp, Repair};
use super::wake;
use crate::address;
use crate::agent::model::activity::Activity;
use crate::agent::model::conversation::Conversation;
use crate::context::Context;
use crate::notify::{self, Alert};
use crate::rig::Rig;
use crate::store::WriteOutcome;
use crate::text;

/// Reminds a silent refinery once, and alerts a person if it is silent after that too.
pub fn follow_up(context: &Context, rig: Rig, repair: &Repair) -> Result<()> {
    let store = &context.store;
    let refinery = address::of_refinery(rig.name);
    if repair.follow_up == FollowUp::Alerted || !is_silent(context, &refinery, repair)? {
        return Ok(());
    }
    let save = |follow_up, mail| {
        state::save_repair(context, rig, Some(&Repair { follow_up, mail, ..repair.clone() }))
    };
    if repair.follow_up == FollowUp::None {
        let subject = format!("{} is still red, and waits for your repair", repair.base);
        let body = "`gt refinery show` has the details. Hand in a repair with `gt refinery propose`, or say why there is \
                    none with `gt escalate`.";
        return wake::by_mail(context, rig, &subject, body, |mail| save(FollowUp::Reminded, mail));
    }
    let activity: Activity = store.get_or_default(&refinery)?;
    let last_message = activity.turns.last_end().map_or("", |end| &end.message);
    let alert = Alert {
        condition: Some(state::repair_condition(rig.name)),
        agent: Some(&refinery),
        title: format!("the refinery has stopped without repairing {}'s {}", rig.name, repair.base),
        advice: format!(
            "It was reminded once. `gt nudge {refinery} 'TEXT'` makes it go on. Its last message:\n{}",
            text::quoted(&text::last_paragraph(last_message, 600))
        ),
    };
    notify::alert_once(context, &alert.into_draft(), || {
        save(FollowUp::Alerted, repair.mail).map(|()| WriteOutcome::Applied)
    })
}

/// Whether the refinery is an agent CLI that has read its mail and has no turn in progress, with nothing to show for it.
fn is_silent(context: &Context, refinery: &str, repair: &Repair) -> Result<bool> {
    let store = &context.store;
    // The mail is looked at first, since a turn that reads it has begun by then.
    if !repair.awaits_refinery() || repair.unread_mail(store)?.is_some() {
        return Ok(false);
    }
    let conversation: Conversation = store.get_or_default(refinery)?;
    // A person has restarted it, and nothing else will tell the new conversation of the repair.
    let is_new = !conversation.task.is_empty()
        && conversation.has_begun != Some(true)
        && conversation.origin.is_none();
    if !conversation.is_at_rest && !is_new {
        return Ok(false);
    }
    let escalations = store.escalations(true)?;
    Ok(!escalations.iter().any(|it| it.id > repair.escalation_before && it.content.source == refinery))
}
