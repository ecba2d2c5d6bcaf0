//! The checks of each rig's token, guard and clone. They ask GitHub directly, and store no result.

use super::check::DoctorCheck;
use super::repair::Repair;
use crate::agent::model::caller::Caller;
use crate::context::Context;
use crate::github::token::{self, Keyring, Token};
use crate::rig::Rig;
use crate::rig::guard::Guard;
use crate::rig::protection::GuardStatus;
use crate::worker::git::clone::RigClone;

const TOKEN_REMEDY: &str = "Set GITHUB_TOKEN and run `gt up`, or log in with `gh auth login`.";

/// Checks every rig, or only the given one.
pub fn all(context: &Context, only: Option<Rig>) -> Vec<DoctorCheck> {
    let rigs = only.map_or_else(|| Vec::from_iter(Rig::all(&context.config)), |rig| vec![rig]);
    if rigs.is_empty() {
        return vec![
            DoctorCheck::skipped("token", "none is needed until you add a GitHub repository"),
            DoctorCheck::skipped("guards", "no GitHub repository has been added"),
        ];
    }
    if context.town.is_host() {
        return vec![DoctorCheck::skipped(
            "guards",
            "this is a fleet's host; `gt fleet status` in its town shows whether it can take jobs",
        )];
    }
    let mut keyring = Keyring::new(Caller::find(&context.town).is_person());
    let checks = rigs.into_iter().flat_map(|rig| {
        let token = rig.token(context, &mut keyring);
        check_github(context, rig, token).into_iter().chain(check_clone(context, rig))
    });
    checks.collect::<Vec<_>>().into_iter().chain(check_daemon_token(context)).collect()
}

/// Checks that GitHub accepts the token for the rig's repository, and then that the rig's guard holds.
fn check_github(context: &Context, rig: Rig, token: anyhow::Result<Option<Token>>) -> [DoctorCheck; 2] {
    let [token_name, guard_name] = ["token", "guard"].map(|what| format!("{what} {}", rig.name));
    let fail = |check| [check, DoctorCheck::skipped(&guard_name, "not checked")];
    let token = match token {
        Ok(None) => return fail(DoctorCheck::error(&token_name, "there is no GitHub token", TOKEN_REMEDY)),
        Err(error) => {
            return fail(DoctorCheck::error(&token_name, error, format!("Check [rigs.{}.app].", rig.name)));
        }
        Ok(token) => token,
    };
    let github = match rig.connect(context, token) {
        Ok(github) => github,
        Err(error) => return fail(DoctorCheck::error(&token_name, error, TOKEN_REMEDY)),
    };
    match github.repository() {
        Ok(_) => {}
        Err(error) if error.is_lack_of_access() => {
            let remedy = format!(
                "Check the name {}, and that the token is valid and may read it. {TOKEN_REMEDY}",
                rig.repo()
            );
            return fail(DoctorCheck::error(&token_name, error, remedy));
        }
        Err(error) => {
            return fail(DoctorCheck::warning(
                &token_name,
                error,
                "Check the network and api_url, and try again.",
            ));
        }
    }
    let guard = Guard::read(rig, &github);
    let guard_check = match guard.remedy(rig) {
        None => DoctorCheck::ok(&guard_name, guard.reason()),
        Some(_) if guard.lets_workers_advance(rig) => {
            DoctorCheck::ok(&guard_name, "none is needed, since auto_merge is off")
        }
        Some(remedy) if guard.assessment.status == GuardStatus::Unreachable => {
            DoctorCheck::warning(&guard_name, guard.reason(), remedy)
        }
        Some(remedy) => DoctorCheck::error(&guard_name, guard.reason(), remedy),
    };
    [DoctorCheck::ok(&token_name, format!("GitHub accepts it for {}", rig.repo())), guard_check]
}

/// Warns if this shell has a token and the running daemon has none, as happens after a reboot. The patrol can use the
/// token only once the daemon has it.
fn check_daemon_token(context: &Context) -> Option<DoctorCheck> {
    let lacks_it = Token::from_environment().is_some()
        && token::exchange_with_daemon(&context.town, None).ok()?.is_none();
    let message = "this shell has a token, and the running daemon has none";
    lacks_it.then(|| {
        DoctorCheck::warning("token", message, "`gt up` gives it to the daemon.")
            .with_repair(Repair::HandOverToken)
    })
}

/// Checks the clone from which the rig's workers get their worktrees. Returns `None` if the rig has no workers.
fn check_clone(context: &Context, rig: Rig) -> Option<DoctorCheck> {
    rig.settings.worker()?;
    let name = format!("clone {}", rig.name);
    Some(match RigClone::open(context, rig, None) {
        Ok(clone) => DoctorCheck::ok(&name, clone.git.dir.display()),
        Err(error) => DoctorCheck::error(
            &name,
            error,
            format!("Install git, and set `path` under [rigs.{}] to a clone.", rig.name),
        ),
    })
}
