//! Checks that git can sign, if the user has it sign every commit. A key may lock itself during the night.

use std::time::Duration;

use anyhow::Result;

use crate::os::git::{self, Git};
use crate::rig::fault::Fault;

/// The time limit for a signature. A locked key may wait for a passphrase that nobody is there to type.
const SIGNING_DEADLINE: Duration = Duration::from_secs(20);

pub fn is_on(git: &Git) -> Result<bool> {
    Ok(git.output(&["config", "--type=bool", "commit.gpgSign"])?.stdout.trim() == "true")
}

/// Fails with a fault of the set-up if commits are to be signed and cannot be. The trial commit is on no branch.
pub fn check(git: &Git) -> Result<()> {
    if !is_on(git)? {
        return Ok(());
    }
    let empty_tree = git.run(&["mktree"])?;
    let args = ["commit-tree", "--gpg-sign", "-m", "A trial signature", &empty_tree];
    let signed =
        git.output_as_author_within(&args, SIGNING_DEADLINE).and_then(|it| git::stdout_or_error(&args, it));
    signed.map(drop).map_err(|error| {
        Fault::Setup(format!(
            "git cannot sign commits ({error:#}); unlock the signing key, and keep it unlocked while workers run"
        ))
        .into()
    })
}
