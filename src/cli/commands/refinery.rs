//! `gt refinery`: the commands with which a rig's refinery repairs a red base.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::agent::model::caller::Caller;
use crate::cli::input::{Body, Json};
use crate::cli::output::{self, ExitStatus, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::refinery::proposal::{OpenRepair, RevertOutcome};
use crate::refinery::state::RefineryState;
use crate::refinery::worktree;
use crate::rig::Rig;
use crate::worker::model::secrets;
use crate::{address, text};

/// The most characters of a diff that are printed.
const LONGEST_DIFF: usize = 20_000;
/// The most characters of a title, which GitHub limits to 256.
const LONGEST_TITLE: usize = 200;
const LONGEST_NOTE: usize = 20_000;
/// The options that keep the user's git settings from changing a diff, or from running a program for it.
const PLAIN_DIFF: [&str; 5] = ["--no-color", "--no-ext-diff", "--no-textconv", "--stat", "--patch"];

/// The arguments of `gt refinery`.
#[derive(Args)]
pub struct RefineryArgs {
    /// The rig's name [default: the calling agent's rig, or the only rig that has a refinery]
    #[arg(long, global = true)]
    rig: Option<String>,
    #[command(subcommand)]
    command: RefineryCommand,
}

#[derive(Subcommand)]
enum RefineryCommand {
    /// Show why the base is red and how far the repair has come, or show one commit
    Show {
        /// A commit, to show its message and its changes instead
        #[arg(conflicts_with = "json")]
        commit: Option<String>,
        #[command(flatten)]
        format: Json,
    },
    /// Undo the changes of some of the base's commits in the worktree
    ///
    /// Exits 1 if that leaves conflicts to resolve.
    Revert {
        /// The commits, in any order
        #[arg(required = true)]
        commits: Vec<String>,
    },
    /// Run the rig's setup and verify commands on the worktree
    ///
    /// Exits 1 if one of them fails.
    Verify,
    /// Commit and verify the worktree's changes, and have gt open a pull request for a person
    ///
    /// A later proposal adds a commit to the same pull request. Exits 1 if a check or a git hook fails.
    Propose {
        /// The title of the pull request, and the commit's message
        #[arg(short, long, visible_alias = "title", allow_hyphen_values = true)]
        subject: String,
        #[command(flatten)]
        note: Body,
        /// A new file or folder that belongs to the repair; may be repeated
        #[arg(long, value_name = "PATH")]
        add: Vec<PathBuf>,
    },
    /// Start over; the changes that were not proposed are kept on a local branch
    Discard,
}

pub fn run(args: RefineryArgs, town_arg: &TownArg) -> Result<ExitStatus> {
    let (context, caller) = town_arg.context_and_caller()?;
    let rig = choose_rig(&context, &caller, args.rig.as_deref())?;
    let open = || {
        ensure!(
            caller.is_person() || caller.address == address::of_refinery(rig.name),
            "only a person or the refinery of {} may change its worktree",
            rig.name
        );
        caller.check_not_paused(&context.town)?;
        OpenRepair::open(&context, rig)
    };
    match args.command {
        RefineryCommand::Show { commit: Some(name), .. } => show_commit(&context, rig, &name)?,
        RefineryCommand::Show { commit: None, format } => show_repair(&context, rig, format.json)?,
        RefineryCommand::Revert { commits } => return revert(&open()?, &commits),
        RefineryCommand::Verify => match (open()?.verify()?, &rig.settings.verify) {
            (Err(failed), _) => return Ok(fail(&failed.in_full())),
            (Ok(()), Some(_)) => say!("The rig's verify command has passed."),
            (Ok(()), None) => say!("The rig has no verify command, so only CI can test a proposal."),
        },
        RefineryCommand::Propose { subject, note, add } => {
            let title = text::shorten(
                &text::single_spaced(&text::one_line(&secrets::masked(&subject))),
                LONGEST_TITLE,
            );
            let note = text::shorten(secrets::masked(&note.read(None)?).trim(), LONGEST_NOTE);
            ensure!(
                !title.is_empty() && !note.is_empty(),
                "give a title with -s, and say with -m why this repairs the base"
            );
            match open()?.propose(&title, &note, &add)? {
                Err(failed) => return Ok(fail(&format!("Nothing was proposed. {}", failed.in_full()))),
                Ok(files) => say!(
                    "Proposed, with changes to {}. gt now pushes it and tells a person, and mails the refinery if \
                     its checks fail. There is nothing to wait for.",
                    text::paths(&files)
                ),
            }
        }
        RefineryCommand::Discard => match open()?.discard()? {
            Some(branch) => say!("Started over. The changes are kept on the local branch {branch}."),
            None => say!("There was no change to discard."),
        },
    }
    Ok(0)
}

fn fail(why: &str) -> ExitStatus {
    say!("{why}");
    1
}

fn choose_rig<'a>(context: &'a Context, caller: &Caller, given: Option<&str>) -> Result<Rig<'a>> {
    let config = &context.config;
    let with_refinery = Vec::from_iter(Rig::all(config).filter(|rig| rig.settings.refinery.is_some()));
    let rig = match (given, Rig::of_agent(config, &caller.address), &with_refinery[..]) {
        (Some(name), ..) => Rig::find(config, name)?,
        (None, Some(rig), _) | (None, None, &[rig]) => rig,
        (None, None, []) => bail!("no rig has a refinery; add a table [rigs.NAME.refinery] to town.toml"),
        (None, None, _) => bail!("several rigs have a refinery; name one with --rig"),
    };
    ensure!(
        rig.settings.refinery.is_some(),
        "{0} has no refinery; add a table [rigs.{0}.refinery] to town.toml",
        rig.name
    );
    Ok(rig)
}

fn revert(repair: &OpenRepair, commits: &[String]) -> Result<ExitStatus> {
    let RevertOutcome::Conflict { commit, files, remaining } = repair.revert(commits)? else {
        say!("Reverted in the worktree. `gt refinery propose` verifies the result and hands it in.");
        return Ok(0);
    };
    say!(
        "Reverting {} has left conflicts in {}. Edit those files to resolve them, or start over with `gt refinery discard`.",
        text::short_sha(&commit),
        text::paths(&files)
    );
    if !remaining.is_empty() {
        say!(
            "Then run `gt refinery revert {}`.",
            Vec::from_iter(remaining.iter().map(|it| text::short_sha(it))).join(" ")
        );
    }
    Ok(1)
}

fn show_commit(context: &Context, rig: Rig, name: &str) -> Result<()> {
    let git = worktree::of(&context.town, rig.name);
    ensure!(worktree::exists(&git), "the refinery of {} has no worktree yet; the patrol makes one", rig.name);
    let commit = git.commit_at(name)?.with_context(|| format!("there is no commit {name:?}"))?;
    let show = ["show", "--no-show-signature", "--format=medium", "--first-parent", "-m"];
    say!(
        "{}",
        text::shorten(
            &String::from_utf8_lossy(&git.bytes(&[&show[..], &PLAIN_DIFF, &[&commit, "--"]].concat(), b"")?),
            LONGEST_DIFF
        )
    );
    Ok(())
}

fn show_repair(context: &Context, rig: Rig, is_json: bool) -> Result<()> {
    let RefineryState { repair, trouble } = context.store.get_or_default(rig.name)?;
    let git = worktree::of(&context.town, rig.name);
    let folder = worktree::exists(&git).then_some(&git.dir);
    let fault = trouble.map(|it| it.fault.to_string());
    if is_json {
        let repair = repair.map(|it| {
            json!({
                "base": it.base, "branch": it.branch, "brief": it.brief, "pr": it.pr, "pushed": it.pushed(),
                "proposed": it.proposal.as_ref().map(|it| &it.commit), "attempts": it.attempts,
                "closed_because": it.closed_because,
            })
        });
        return output::json(
            &json!({ "rig": rig.name, "worktree": folder, "fault": fault, "repair": repair }),
        );
    }
    match folder {
        Some(folder) => say!("The refinery's worktree is {}.", folder.display()),
        None => {
            say!("The refinery has no worktree yet. The patrol makes one once it can read the repository.")
        }
    }
    fault.inspect(|fault| say!("The refinery cannot work: {fault}."));
    let Some(repair) = repair else {
        say!("No repair is in progress. gt begins one when the base of {} turns red.", rig.name);
        return Ok(());
    };
    say!("{} is red, and is being repaired on the branch {}.", repair.base, repair.branch);
    repair.pr.inspect(|number| say!("The pull request is {}.", rig.pull_page(*number)));
    match (&repair.closed_because, &repair.proposal) {
        (Some(why), _) => say!("The repair is over, since {why}."),
        (None, Some(_)) => say!("A proposal waits for the patrol to push it."),
        (None, None) => {}
    }
    say!("\n{}", repair.brief);
    let Some(start) = folder.and_then(|_| git.merge_base("HEAD", &repair.base_tip).ok().flatten()) else {
        return Ok(());
    };
    let diff = git.bytes(&[&["diff"][..], &PLAIN_DIFF, &[&start, "--"]].concat(), b"")?;
    if !diff.is_empty() {
        say!(
            "\nThe worktree's changes to tracked files:\n{}",
            text::shorten(&String::from_utf8_lossy(&diff), LONGEST_DIFF)
        );
    }
    Ok(())
}
