//! The check that the board which town.toml asks for is being served.

use super::check::DoctorCheck;
use crate::context::Context;
use crate::daemon::board_keeper;

/// Returns `None` if no board is wanted, or if there is no daemon to run it.
pub fn check(context: &Context) -> Option<DoctorCheck> {
    let address = context.config.settings.board.listen().filter(|_| context.town.daemon_runs())?;
    Some(if board_keeper::is_served(&context.town, address) {
        DoctorCheck::ok("board", format!("it is served at {address}; `gt board` prints its URL"))
    } else {
        let remedy = "`gt escalate list` says why. Another program may have the port in board.listen.";
        DoctorCheck::warning("board", format!("it is not served at {address}"), remedy)
    })
}
