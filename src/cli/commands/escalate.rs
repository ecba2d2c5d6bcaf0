//! `gt escalate`, which reports a problem to a person, and lists and closes escalations and alerts.

use std::io::IsTerminal;

use anyhow::{Context as _, Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::address::OVERSEER;
use crate::cli::input::{self, Json};
use crate::cli::output::{self, say};
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::notify::{self, Severity};
use crate::overview::chain::ago;
use crate::store::escalations::{Escalation, EscalationDraft, ID_PREFIX};
use crate::{mail, text};

/// The arguments of `gt escalate`: either a subcommand or a new escalation.
#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct EscalateArgs {
    #[command(subcommand)]
    command: Option<EscalateCommand>,
    /// What is wrong, in one line; put `--` before it if it starts with `-`
    #[arg(required = true)]
    text: Vec<String>,
    /// How urgent it is; every escalation goes to the channels under [notify] in town.toml, and all but `low` also go
    /// to your `gt mail` inbox
    #[arg(short, long, default_value = "medium", ignore_case = true)]
    severity: Severity,
    /// A longer description of the problem
    #[arg(short, long, allow_hyphen_values = true)]
    #[arg(alias = "message", short_alias = 'm')]
    reason: Option<String>,
    /// Read the longer description from standard input
    #[arg(long, conflicts_with = "reason")]
    stdin: bool,
    /// Who or what is reporting the problem [default: the caller]
    #[arg(long)]
    source: Option<String>,
    /// What the problem is about, such as an agent's name
    #[arg(long)]
    related: Option<String>,
    /// Show what would happen, without raising the escalation
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    format: Json,
}

#[derive(Subcommand)]
enum EscalateCommand {
    /// List the escalations and alerts that are not closed
    List {
        /// Include the closed ones
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        format: Json,
    },
    /// Print an escalation or alert in full
    Show {
        /// The id of the escalation or alert, such as esc-3
        id: String,
        #[command(flatten)]
        format: Json,
    },
    /// Not supported; listed so that this Gas Town command is not taken for the text of an escalation
    #[command(hide = true)]
    Stale,
    /// Mark an escalation or alert as seen
    ///
    /// This removes it from `gt status`, which still shows any problem that continues.
    Ack {
        /// The id of the escalation or alert, such as esc-3
        id: String,
    },
    /// Mark an escalation or alert as dealt with
    Close {
        /// The id of the escalation or alert, such as esc-3
        id: String,
        /// How it was dealt with
        #[arg(long, allow_hyphen_values = true)]
        reason: Option<String>,
    },
}

pub fn run(mut args: EscalateArgs, town_arg: &TownArg) -> Result<()> {
    match args.command.take() {
        None => raise(args, town_arg),
        Some(EscalateCommand::List { all, format }) => list(&town_arg.context()?, all, format.json),
        Some(EscalateCommand::Show { id, format }) => show(&find(&town_arg.context()?, &id)?, format.json),
        Some(EscalateCommand::Stale) => bail!(
            "gt does not raise stale escalations again; `gt escalate list` shows the open ones with their age"
        ),
        Some(EscalateCommand::Ack { id }) => set_status(town_arg, &id, "acknowledged", None),
        Some(EscalateCommand::Close { id, reason }) => set_status(town_arg, &id, "closed", reason.as_deref()),
    }
}

/// Asks for confirmation before a typing mistake such as `gt escalate lsit` alerts somebody. A description, a dry run
/// or `--` shows that an alert is intended.
fn confirm_if_mistyped(args: &EscalateArgs) -> Result<()> {
    let is_meant =
        args.reason.is_some() || args.stdin || args.dry_run || std::env::args_os().any(|word| word == "--");
    let Some(command) = mistyped_command(&args.text).filter(|_| !is_meant) else { return Ok(()) };
    let title = args.text.join(" ");
    let suggestion = format!("Did you mean `gt escalate {command}`?");
    let is_confirmed = std::io::stdin().is_terminal()
        && input::is_yes(&input::ask(&format!(
            "{suggestion} Raise an alert that says {title:?} anyway? [y/N]"
        ))?);
    ensure!(
        is_confirmed,
        "no alert was raised. {suggestion} To raise this one, run `gt escalate -- {title}`"
    );
    Ok(())
}

/// Returns the subcommand that `words` were probably meant to be: an id alone, or one word that is at most one typing
/// mistake away from a known spelling, optionally followed by an id.
fn mistyped_command(words: &[String]) -> Option<&'static str> {
    /// Each subcommand, with the words that people try for it.
    const SPELLINGS: [(&str, &[&str]); 5] = [
        ("list", &["list", "ls", "all", "status"]),
        ("show", &["show"]),
        ("ack", &["ack", "acknowledge"]),
        ("close", &["close", "resolve"]),
        ("help", &["help"]),
    ];
    let is_id = |word: &str| parse_id(word).is_some();
    let first = match words {
        [id] if id.starts_with(ID_PREFIX) && is_id(id) => return Some("show"),
        [first] => first.to_lowercase(),
        [first, id] if is_id(id) => first.to_lowercase(),
        _ => return None,
    };
    let is_near =
        |spelling: &str| strsim::damerau_levenshtein(&first, spelling) <= usize::from(spelling.len() > 2);
    SPELLINGS
        .into_iter()
        .find(|(_, words)| words.iter().any(|word| is_near(word)))
        .map(|(command, _)| command)
}

fn raise(args: EscalateArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    confirm_if_mistyped(&args)?;
    let draft = EscalationDraft {
        severity: args.severity.name(),
        title: args.text.join(" "),
        reason: if args.stdin { input::read_stdin()? } else { args.reason.unwrap_or_default() },
        source: args.source.unwrap_or_else(|| caller.address.clone()),
        related: args.related,
        link: None,
        condition: None,
    };
    ensure!(!draft.title.trim().is_empty(), "there is no text; say in one line what is wrong");
    caller.check_may_write_as(&context.town, &draft.source)?;
    mail::check_size(&draft.title, &draft.reason)?;
    let id = if args.dry_run { None } else { notify::raise(&context, &caller.address, &draft)? };
    let id = id.map(|id| format!("{ID_PREFIX}{id}"));
    let is_mailed = notify::mail_priority(args.severity).is_some();
    if args.format.json {
        let (actions, targets) = if is_mailed {
            (&["record", "mail", "notify"][..], &[OVERSEER][..])
        } else {
            (&["record", "notify"][..], &[][..])
        };
        let delivery: Vec<_> =
            targets.iter().map(|target| json!({ "channel": "mail", "target": target })).collect();
        let EscalationDraft { severity, source, .. } = draft;
        return output::json(&json!({
            "id": id, "severity": severity, "source": source, "status": "ok", "dry_run": args.dry_run,
            "actions": actions, "targets": targets, "delivery": delivery,
        }));
    }
    let whose = if caller.is_person() { "your" } else { "the overseer's" };
    let what = if is_mailed {
        format!("recorded and put in {whose} `gt mail` inbox")
    } else {
        format!("recorded and sent to the [notify] channels, but not put in {whose} `gt mail` inbox")
    };
    match id {
        Some(id) => say!("Escalation {id} ({}) was {what}.", draft.severity),
        None => say!("A {} escalation would be {what}.", draft.severity),
    }
    Ok(())
}

fn list(context: &Context, includes_closed: bool, as_json: bool) -> Result<()> {
    let escalations = context.store.escalations(includes_closed)?;
    if as_json {
        return output::json(&escalations);
    }
    if escalations.is_empty() {
        say!("No escalations.");
        return Ok(());
    }
    let rows = escalations.iter().map(|Escalation { id, time, status, content, .. }| {
        let id = format!("{ID_PREFIX}{id}");
        let title = text::shorten(&content.title, 100);
        vec![
            cell(id),
            cell(&content.severity),
            cell(status),
            cell(&content.source),
            cell(ago(*time)),
            cell(title),
        ]
    });
    table::print(&["ID", "SEVERITY", "STATUS", "FROM", "RAISED", "TEXT"], rows);
    Ok(())
}

fn show(escalation: &Escalation, as_json: bool) -> Result<()> {
    if as_json {
        return output::json(escalation);
    }
    let Escalation { id, time, status, close_reason, delivered_to, content } = escalation;
    let how = close_reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    say!(
        "{ID_PREFIX}{id}, {}, from {}, {}: {status}{how}",
        content.severity,
        content.source,
        output::local_time(*time)
    );
    if !delivered_to.is_empty() {
        say!("It was sent through {}.", delivered_to.join(", "));
    }
    let link = content.link.as_deref().unwrap_or_default();
    say!("{}", format!("{}\n\n{}\n{link}", content.title, content.reason).trim_end());
    Ok(())
}

/// Reads the id of an escalation, with or without its prefix.
fn parse_id(given: &str) -> Option<i64> {
    given.strip_prefix(ID_PREFIX).unwrap_or(given).parse().ok()
}

fn find(context: &Context, given: &str) -> Result<Escalation> {
    let found = parse_id(given).map(|id| context.store.escalation(id)).transpose()?.flatten();
    found.with_context(|| format!("there is no escalation {given:?}; `gt escalate list --all` lists them"))
}

fn set_status(town_arg: &TownArg, given: &str, status: &str, reason: Option<&str>) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let escalation = find(&context, given)?;
    let id = format!("{ID_PREFIX}{}", escalation.id);
    ensure!(
        caller.may_tidy_for(&context.town, &escalation.content.source),
        "an agent CLI may acknowledge or close only its own escalations, and {id} is for the overseer to deal with"
    );
    if escalation.status == "closed" {
        say!("{id} is already closed.");
        return Ok(());
    }
    context.store.durably(|| {
        context.store.set_escalation_status(escalation.id, status, reason)?;
        context.store.record(&format!("escalation.{status}"), None, &format!("{id}, by {}", caller.address))
    })?;
    say!("{id} is {status}.");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_near_miss_of_a_subcommand_counts_as_mistyped() {
        let suggestion = |text: &str| mistyped_command(&Vec::from_iter(text.split(' ').map(String::from)));
        for (text, command) in [
            ("lsit", "list"),
            ("LIST", "list"),
            ("ls", "list"),
            ("clsoe esc-3", "close"),
            ("shw 3", "show"),
            ("status", "list"),
            ("esc-1", "show"),
            ("hlep", "help"),
        ] {
            assert_eq!(suggestion(text), Some(command), "{text}");
        }
        for text in ["test", "404", "is", "lost the database", "slow build"] {
            assert_eq!(suggestion(text), None, "{text}");
        }
    }
}
