//! Each rig's token, guard and clone. GitHub is asked now, and no finding is stored.

use super::check::DoctorCheck;
use super::repair::Repair;
use crate::agent::model::caller::Caller;
use crate::context::Context;
use crate::github::token::{self, Keyring, Token};
use crate::rig::Rig;
use crate::rig::guard::Guard;
use crate::rig::protection::GuardStatus;
use crate::worker::git::clone::RigClone;

const GIVE_A_TOKEN: &str = "Set GITHUB_TOKEN and run `gt up`, or log in with `gh auth login`.";

pub fn all(context: &Context, only: Option<Rig>) -> Vec<DoctorCheck> {
    let rigs = only.map_or_else(|| Vec::from_iter(Rig::all(&context.config)), |rig| vec![rig]);
    if rigs.is_empty() {
        return vec![
            DoctorCheck::skipped("token", "none is needed without a rig"),
            DoctorCheck::skipped("guards", "there is no rig"),
        ];
    }
    if context.town.is_host() {
        return vec![DoctorCheck::skipped(
            "guards",
            "this is a fleet's host; `gt fleet status` in its town says whether it can work",
        )];
    }
    let mut keyring = Keyring::new(Caller::find(&context.town).is_person());
    let checks = rigs.into_iter().flat_map(|rig| {
        let token = rig.token(context, &mut keyring);
        of_github(context, rig, token).into_iter().chain(of_clone(context, rig))
    });
    checks.collect::<Vec<_>>().into_iter().chain(of_daemon(context)).collect()
}

fn of_github(context: &Context, rig: Rig, token: Option<Token>) -> [DoctorCheck; 2] {
    let [of_token, of_guard] = ["token", "guard"].map(|what| format!("{what} {}", rig.name));
    let fail = |check| [check, DoctorCheck::skipped(&of_guard, "not checked")];
    if token.is_none() {
        return fail(DoctorCheck::error(&of_token, "there is no GitHub token", GIVE_A_TOKEN));
    }
    let github = match rig.connect(context, token) {
        Ok(github) => github,
        Err(error) => return fail(DoctorCheck::error(&of_token, error, GIVE_A_TOKEN)),
    };
    match github.repository() {
        Ok(_) => {}
        Err(error) if error.is_lack_of_access() => {
            let remedy = format!(
                "Check the name {}, and that the token is valid and may read it. {GIVE_A_TOKEN}",
                rig.repo()
            );
            return fail(DoctorCheck::error(&of_token, error, remedy));
        }
        Err(error) => {
            return fail(DoctorCheck::warning(
                &of_token,
                error,
                "Check the network and api_url, and try again.",
            ));
        }
    }
    let guard = Guard::read(rig, &github);
    let of_guard = match guard.remedy(rig) {
        None => DoctorCheck::ok(&of_guard, guard.reason()),
        Some(remedy) if guard.assessment.status == GuardStatus::Unreachable => {
            DoctorCheck::warning(&of_guard, guard.reason(), remedy)
        }
        Some(remedy) => DoctorCheck::error(&of_guard, guard.reason(), remedy),
    };
    [DoctorCheck::ok(&of_token, format!("GitHub accepts it for {}", rig.repo())), of_guard]
}

/// A token in this shell does the patrol no good until the daemon has it, as after a reboot.
fn of_daemon(context: &Context) -> Option<DoctorCheck> {
    let lacks_it = Token::from_environment().is_some()
        && token::exchange_with_daemon(&context.town, None).ok()?.is_none();
    let message = "this shell has a token, and the running daemon has none";
    lacks_it.then(|| {
        DoctorCheck::warning("token", message, "`gt up` hands it over.").or_repair(Repair::HandOverToken)
    })
}

fn of_clone(context: &Context, rig: Rig) -> Option<DoctorCheck> {
    rig.settings.worker()?;
    let name = format!("clone {}", rig.name);
    Some(match RigClone::open(&context.town, rig, None) {
        Ok(clone) => DoctorCheck::ok(&name, clone.git.dir.display()),
        Err(error) => DoctorCheck::error(
            &name,
            error,
            format!("Install git, and set `path` under [rigs.{}] to a clone.", rig.name),
        ),
    })
}
