//! `gt rig check`, which finds out whether workers can work on a repository.

use anyhow::Result;

use crate::agent::model::caller::Caller;
use crate::cli::output::{self, ExitStatus, say};
use crate::context::Context;
use crate::doctor::rig_check::{self, RigCheck};
use crate::github::token::Keyring;
use crate::os::exec;
use crate::rig::Rig;
use crate::text;

pub fn run(context: &Context, caller: &Caller, rig: Rig, as_json: bool) -> Result<ExitStatus> {
    caller.check_not_agent_cli(&context.town)?;
    exec::end_child_on_interrupt()?;
    let show = |RigCheck { name, ok, detail }: &RigCheck| {
        if !as_json {
            say!("{:<7}{name:<10}{}", if *ok { "ok" } else { "FAILS" }, text::one_line(detail));
        }
    };
    let checks = rig_check::run(context, rig, &mut Keyring::new(caller.is_person()), &show)?;
    let failures = checks.iter().filter(|check| !check.ok).count();
    if failures == 0 {
        rig_check::retry_now(context, rig)?;
    }
    match failures {
        _ if as_json => output::json(&checks)?,
        0 => say!("\nWorkers can work on {}.", rig.name),
        _ => say!(
            "\n{} failed. Mend that, and run `gt rig check {}` again.",
            text::count(failures, "check"),
            rig.name
        ),
    }
    Ok(ExitStatus::from(failures > 0))
}
