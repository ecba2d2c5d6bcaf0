//! `gt task add`, which queues tasks for an agent.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;

use crate::agent::lifecycle::program;
use crate::agent::model::caller::Caller;
use crate::agent::model::definition::Definition;
use crate::agent::model::lookup;
use crate::agent::observe::observer::Observer;
use crate::cli::input::{self, Json};
use crate::cli::output::{self, say};
use crate::context::Context;
use crate::mail;
use crate::overview::tasks::TaskSummary;
use crate::runtime::state::State;
use crate::store::tasks::Task;
use crate::task::{checklist, manual};
use crate::town::text_file;

const MOST_TASKS_AT_ONCE: usize = 500;
/// The words that only a shell would understand.
const SHELL_OPERATORS: [&str; 8] = ["&&", "||", "|", ";", ">", ">>", "<", "2>&1"];

/// The arguments of `gt task add`.
#[derive(Args)]
pub struct AddArgs {
    /// The agent that does the work
    agent: String,
    /// What to do, in quotes; several texts make several tasks [default: standard input]
    #[arg(value_name = "TEXT")]
    texts: Vec<String>,
    /// Read the work from a file: each unticked item of a Markdown checklist is a task, and any other text is one task
    #[arg(short, long, conflicts_with = "texts")]
    file: Option<PathBuf>,
    /// Read the work from standard input, in the same way
    #[arg(long, conflicts_with_all = ["texts", "file"])]
    stdin: bool,
    /// A command that must pass, in the agent's folder, for the task to be done; no shell runs it
    #[arg(long, value_name = "COMMAND")]
    check: Option<String>,
    /// Start a new conversation for each task
    #[arg(long)]
    fresh: bool,
    #[command(flatten)]
    format: Json,
}

pub fn run(context: &Context, caller: &Caller, args: AddArgs) -> Result<()> {
    let agent = lookup::agent(context, &args.agent)?;
    let check = args.check.as_deref().map(|line| parse_check(context, &agent, line)).transpose()?;
    let texts = read_texts(&args)?;
    ensure!(texts.iter().all(|text| !text.trim().is_empty()), "a task's text is empty; say what to do");
    ensure!(
        texts.len() <= MOST_TASKS_AT_ONCE,
        "that is {} tasks; add {MOST_TASKS_AT_ONCE} at most",
        texts.len()
    );
    texts.iter().try_for_each(|text| mail::check_body_size(text.len()))?;
    let like = Task { agent, from: caller.address.clone(), check, is_fresh: args.fresh, ..Task::default() };
    let added = manual::add(context, &like, texts.iter().map(|text| text.trim().into()).collect())?;
    let added = added.into_iter().map(|task| TaskSummary::of(context, task)).collect::<Result<Vec<_>>>()?;
    if args.format.json {
        return output::json(&Vec::from_iter(added.iter().map(TaskSummary::to_json)));
    }
    for TaskSummary { task, waits_for, .. } in &added {
        say!("Queued task {} for {}: {}", task.id, task.agent, task.short_text(80));
        waits_for.iter().for_each(|wait| say!("It {wait}."));
    }
    why_not_soon(context, &like.agent)?.iter().for_each(|why| say!("{why}"));
    Ok(())
}

/// Returns the text of each task that the arguments name.
fn read_texts(AddArgs { texts, file, stdin, .. }: &AddArgs) -> Result<Vec<String>> {
    let is_markdown_file =
        |word: &str| word.ends_with(".md") && !word.contains(' ') && Path::new(word).is_file();
    let read_file =
        |path: &Path| text_file::read(path).with_context(|| format!("cannot read {}", path.display()));
    let content = match (file, &texts[..]) {
        (Some(path), _) if path == Path::new("-") => input::read_stdin()?,
        (Some(path), _) => read_file(path)?,
        (None, [word]) if is_markdown_file(word) => read_file(Path::new(word))?,
        (None, [dash]) if dash == "-" => input::read_stdin()?,
        (None, []) if *stdin || !std::io::stdin().is_terminal() => input::read_stdin()?,
        (None, []) => bail!("there is no task; give it in quotes, with --file, or on standard input"),
        (None, [_, _, ..]) if texts.iter().any(|text| !text.contains(char::is_whitespace)) => {
            bail!("each argument would be a task of its own; put a task's text in quotes")
        }
        (None, _) => return Ok(texts.clone()),
    };
    let content = content.trim_start_matches('\u{feff}');
    let Some(list) = checklist::parse(content) else { return Ok(vec![content.into()]) };
    ensure!(!list.tasks.is_empty(), "every item of the checklist is ticked, so there is nothing to add");
    if list.has_other_text {
        output::warn("only the checklist's items are tasks; the agent is not given the text around them");
    }
    Ok(list.tasks)
}

/// Splits a check into its words, and warns if it will not do what it seems to.
fn parse_check(context: &Context, agent: &str, line: &str) -> Result<Vec<String>> {
    let words = shlex::split(line).context("--check has a quote that is not closed")?;
    ensure!(words.first().is_some_and(|program| !program.is_empty()), "--check names no program");
    if let Some(operator) = words.iter().find(|word| SHELL_OPERATORS.contains(&word.as_str())) {
        output::warn(&format!(
            "no shell runs the check, so {} gets `{operator}` as an argument; for a shell, use --check \"sh -c '...'\"",
            words[0]
        ));
    }
    if let Some(definition) = Definition::find(&context.town, &context.config, agent)
        && let Err(error) =
            program::find_program(&words, &definition.dir, &definition.search_path(&context.town))
    {
        output::warn(&format!("the check cannot be run yet: {error}"));
    }
    Ok(words)
}

/// Returns a sentence about what keeps the agent from getting to its tasks by itself, if something does.
pub fn why_not_soon(context: &Context, address: &str) -> Result<Option<String>> {
    let agent = Observer::new(context).one_with_screen(address)?;
    Ok(match agent.state() {
        _ if !context.town.daemon_runs() => Some("The town is not running; `gt up` starts it.".into()),
        _ if agent.paused => Some("The town is paused; `gt resume` lets the work begin.".into()),
        State::Idle | State::Working | State::Running | State::Starting => None,
        state => {
            let note = agent.note().map(|note| format!(" ({note})")).unwrap_or_default();
            Some(format!("For now, {address} {}{note}.", state.as_predicate()))
        }
    })
}
