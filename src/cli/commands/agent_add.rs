//! `gt agent add`, which writes a new agent into town.toml and reports how it starts.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;

use crate::agent::lifecycle::program::find_program;
use crate::agent::lifecycle::take_over::SavedConversation;
use crate::agent::model::caller::Caller;
use crate::agent::model::definition::Definition;
use crate::agent::model::record::Phase;
use crate::agent::observe::observer::Observer;
use crate::cli::chain;
use crate::cli::input::absolute;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::os::process_list::ProcessStart;
use crate::os::{clock, environment, search_path};
use crate::runtime::Runtime;
use crate::runtime::outline::RuntimeOutline;
use crate::runtime::state::State;
use crate::text;
use crate::town::Town;
use crate::town::config::edit::{self, NewAgent};
use crate::worker::git::agent_worktree::{AgentWorktree, RepositoryFolder};

/// How long to wait for the daemon to start the new agent.
const STARTS_WITHIN: Duration = Duration::from_secs(10);
/// How long to wait for an agent CLI to load. The wait only lets the command mention a question that the CLI asks at
/// startup.
const LOADS_WITHIN: Duration = Duration::from_secs(3);

/// The arguments of `gt agent add`.
#[derive(Args)]
pub struct AddArgs {
    /// A name for the agent, made of letters, digits, `_` and `-`
    name: String,
    /// The agent CLI to run: claude, codex, gemini, or another that `gt runtime list` shows
    #[arg(long)]
    runtime: Option<String>,
    /// The agent's working folder [default: agents/NAME in the town]
    #[arg(long)]
    dir: Option<String>,
    /// The agent's first prompt; a plain command receives it in $GT_PROMPT
    #[arg(long, allow_hyphen_values = true)]
    prompt: Option<String>,
    /// Take over the agent CLI's conversation with this id, in the folder where it took place
    #[arg(long, value_name = "ID")]
    resume: Option<String>,
    /// Give the agent its own branch and worktree of the git repository at --dir, or in the current folder
    #[arg(long)]
    worktree: bool,
    /// Answer yes when the agent CLI asks whether to trust the folder
    #[arg(long)]
    trust_folder: bool,
    /// Also start the town, if it is not running
    #[arg(long)]
    up: bool,
    /// Flags for the agent CLI, or any program to run and its arguments; they do not pass through a shell
    #[arg(last = true, required_unless_present = "runtime")]
    command: Vec<String>,
}

pub fn run(args: AddArgs, town_arg: &TownArg) -> Result<()> {
    let given_dir = args.dir.as_deref().map(existing_folder).transpose()?;
    let source = || RepositoryFolder::find(given_dir.as_deref().unwrap_or(Path::new(".")));
    let source = args.worktree.then(source).transpose()?;
    let context = Context::open(chain::open_or_create_town(town_arg)?)?;
    let town = &context.town;
    let name = &args.name;
    let mut agent = new_agent(&args, town)?;
    let conversation = args.resume.as_ref().zip(agent.runtime.as_ref());
    let conversation =
        conversation.map(|(id, runtime)| SavedConversation::find(&context, runtime, id)).transpose()?;

    let worktree = AgentWorktree::of(town, name);
    let other_dir = match (&source, &conversation) {
        (Some(source), _) => Some(PathBuf::from_iter(worktree.path().join(&source.below_top).components())),
        (None, Some(saved)) if given_dir.is_none() => {
            Some(existing_folder(&saved.folder().unwrap_or(".".into()).to_string_lossy())?)
        }
        (None, _) => None,
    };
    if let Some((saved, dir)) = conversation.as_ref().zip(other_dir.as_ref().or(given_dir.as_ref())) {
        saved.check_is_of(dir)?;
    }
    agent.dir = other_dir.map(|dir| dir.to_string_lossy().into()).or(agent.dir);

    edit::add_agent(town, name, agent, |config| {
        source.as_ref().map_or(Ok(()), |source| make_worktree(&worktree, source))?;
        let definition = Definition::find(town, config, name).context("it is not in town.toml")?;
        conversation.map_or(Ok(()), |saved| saved.give_to(&context, name, &definition))
    })?;
    if args.up {
        chain::start_chain(town, false)?;
    }
    let context = Context::open(context.town)?;
    report_start(&context, name)?;
    print_advice(&context, name);
    Ok(())
}

/// Resolves a folder that the user has named. Fails if there is none, and suggests the nearest name.
fn existing_folder(given: &str) -> Result<PathBuf> {
    let dir = environment::in_home(given).map_or_else(|| absolute(given).map(PathBuf::from), Ok)?;
    if dir.is_dir() {
        return Ok(dir);
    }
    ensure!(!dir.exists(), "{} is a file, and an agent needs a folder", dir.display());
    let siblings = dir.parent().and_then(|parent| parent.read_dir().ok()).into_iter().flatten().flatten();
    let siblings = Vec::from_iter(
        siblings.filter(|it| it.path().is_dir()).filter_map(|it| it.file_name().into_string().ok()),
    );
    let missing = dir.file_name().unwrap_or_default().to_string_lossy();
    let hint = match text::closest_names(&missing, siblings.iter().map(String::as_str)).first() {
        Some(nearest) => format!("did you mean {}?", dir.with_file_name(nearest).display()),
        None => "create it first".into(),
    };
    bail!("the folder {} does not exist; {hint}", dir.display())
}

/// Works out the agent's settings from the command line and from this shell.
fn new_agent(args: &AddArgs, town: &Town) -> Result<NewAgent> {
    let needs_runtime = args.prompt.is_some() || args.resume.is_some() || args.trust_folder;
    let programs = Vec::from_iter(RuntimeOutline::all(town).map(|runtime| (runtime.program, runtime.name)));
    let mut agent = split_command(args.runtime.clone(), &args.command, needs_runtime, &programs)?;
    ensure!(
        agent.runtime.is_some() || (args.resume.is_none() && !args.trust_folder),
        "--resume and --trust-folder are for an agent CLI; name it with --runtime"
    );
    // town.toml is read from elsewhere, so a path that is relative to the current folder is made absolute.
    agent.dir = args
        .dir
        .as_ref()
        .map(|dir| environment::in_home(dir).map_or_else(|| absolute(dir), |_| Ok(dir.clone())))
        .transpose()?;
    let is_relative_to_here = |program: &&mut String| {
        args.dir.is_none() && !args.worktree && program.contains('/') && !program.starts_with('~')
    };
    if let Some(program) = agent.command.first_mut().filter(is_relative_to_here) {
        *program = absolute(program)?;
    }
    let runtime = agent.runtime.as_ref().map(|name| Runtime::load(Some(town), name)).transpose()?;
    runtime.as_ref().map_or(Ok(()), |runtime| check_words(runtime, &agent))?;
    // The folder of the CLI's settings decides which login and which conversations the agent has.
    let home_variable =
        runtime.and_then(|runtime| runtime.home?.variable).filter(|_| Caller::find(town).is_person());
    agent.env.extend(
        home_variable.and_then(|name| Some((name.clone(), env::var(name).ok().filter(|it| !it.is_empty())?))),
    );
    Ok(NewAgent {
        prompt: args.prompt.clone(),
        trust_folder: args.trust_folder,
        path: Some(search_path::of_shell()),
        ..agent
    })
}

/// Refuses words after `--` that would keep the runtime's CLI from starting, or from ever changing its conversation.
fn check_words(runtime: &Runtime, agent: &NewAgent) -> Result<()> {
    let chooses_conversation =
        |word: &&String| runtime.conversation_flags.iter().any(|flag| word.split('=').next() == Some(flag));
    if let Some(word) = agent.command.iter().take(1).chain(&agent.args).find(chooses_conversation) {
        bail!(
            "gt itself chooses the conversation at each start, so leave out `{word}`; to take one over, put --resume ID before the `--`"
        );
    }
    let is_sentence = |word: &String| word.contains(' ') && !word.contains('/');
    ensure!(
        !agent.command.first().is_some_and(is_sentence),
        "the words after `--` are flags or a program; give the task with --prompt"
    );
    Ok(())
}

/// Decides what the words after `--` are: flags for the runtime, a wrapper for it, an agent CLI with its flags, or a plain
/// command. `programs` pairs each runtime's program with its name. A bare CLI stays a plain command unless `needs_runtime`.
fn split_command(
    runtime: Option<String>,
    words: &[String],
    needs_runtime: bool,
    programs: &[(String, String)],
) -> Result<NewAgent> {
    let Some((first, rest)) = words.split_first() else {
        return Ok(NewAgent { runtime, ..NewAgent::default() });
    };
    if first.starts_with('-') {
        ensure!(
            runtime.is_some(),
            "{first} is a flag, and no program; to pass it to an agent CLI, add --runtime NAME before the `--`"
        );
        return Ok(NewAgent { runtime, args: words.into(), ..NewAgent::default() });
    }
    let file_name = first.rsplit('/').next();
    let mut of_program = programs.iter().filter(|(program, _)| Some(program.as_str()) == file_name);
    Ok(match of_program.find(|(_, name)| runtime.as_ref().map_or(needs_runtime, |given| given == name)) {
        Some((program, name)) => {
            let command = if first == program { Vec::new() } else { vec![first.clone()] };
            NewAgent { runtime: Some(name.clone()), command, args: rest.into(), ..NewAgent::default() }
        }
        None => NewAgent { runtime, command: words.into(), ..NewAgent::default() },
    })
}

fn make_worktree(worktree: &AgentWorktree, source: &RepositoryFolder) -> Result<()> {
    let (path, branch) = (worktree.path().display(), &worktree.branch);
    if worktree.create(source)? {
        say!("The worktree {path} goes on with the existing branch {branch}.");
    } else {
        let caveat =
            if source.has_uncommitted_changes() { " It lacks your uncommitted changes." } else { "" };
        say!("Made the worktree {path}, on the new branch {branch}.{caveat}");
    }
    Ok(())
}

fn report_start(context: &Context, name: &str) -> Result<()> {
    if !context.town.daemon_pipe().wake() {
        say!("Added {name}. `gt up` starts it.");
        return Ok(());
    }
    let observe = || Observer::new(context).without_tmux().at(name);
    clock::wait_until(STARTS_WITHIN, || {
        observe().is_ok_and(|agent| {
            agent.paused
                || agent.is_between_turns()
                || !matches!(agent.record.phase, Phase::New | Phase::Launching(_))
        })
    });
    let observe_with_screen = || Observer::new(context).one_with_screen(name);
    clock::wait_until(LOADS_WITHIN, || {
        !observe_with_screen().is_ok_and(|agent| {
            let trusts =
                agent.definition.as_ref().and_then(|it| it.cli.as_ref()).is_some_and(|cli| cli.trust_folder);
            agent.as_cli_snapshot().is_some()
                && (agent.state() == State::Starting || (trusts && agent.state() == State::Dialog))
        })
    });
    let agent = observe_with_screen()?;
    match (agent.living_run(), agent.note()) {
        (Some(_), _) if agent.state().is_waiting() => {
            say!(
                "Added {name}, which is waiting ({}). `gt attach {name}` opens its terminal so that you can respond.",
                agent.state()
            );
        }
        (Some(run), _) => say!(
            "Added {name}, which is running (pid {}). `gt peek {name}` shows its output.",
            run.location.process.pid
        ),
        (None, _) if agent.paused => say!("Added {name}. It starts when the town resumes."),
        (None, note) => {
            say!("Added {name}.");
            output::warn(&format!("{name} {}", note.unwrap_or("is not running yet".into())));
        }
    }
    Ok(())
}

/// Mentions the ways in which the agent is not what the user may expect.
fn print_advice(context: &Context, name: &str) {
    let Some(definition) = Definition::find(&context.town, &context.config, name) else { return };
    let may_ignore_prompt = definition.env.contains_key("GT_PROMPT")
        && !definition.command.iter().any(|it| it.contains("GT_PROMPT"));
    match &definition.cli {
        Some(cli) if !cli.is_driven => {
            let tip = format!(
                "with --runtime {}, gt would also resume its conversation after a crash",
                cli.runtime
            );
            output::print_to_stderr("tip", &tip);
        }
        None if may_ignore_prompt => output::warn(
            "a plain command gets its prompt only in $GT_PROMPT; if it runs an agent CLI, add it again with --runtime NAME",
        ),
        Some(_) | None => {}
    }
    // A running daemon has reported this already.
    if !definition.command.is_empty()
        && !context.town.daemon_runs()
        && let Err(error) =
            find_program(&definition.command, &definition.dir, &definition.search_path(&context.town))
    {
        output::warn(&format!("{name} will not start: {error:#}"));
    }
    // Agents inherit the environment that the tmux server, or else the daemon, was started with.
    let starter = context.town.tmux().server().or(context.town.daemon_state().map(|daemon| daemon.process));
    let inherited = starter.and_then(|process| ProcessStart::of(process.pid)).map(|it| it.environment);
    let Some(inherited) = inherited.filter(|it| !it.is_empty()) else { return };
    let mut differing = environment::variables_for_agents();
    differing.extend(environment::variables_for_tools());
    differing.retain(|variable| env::var(variable).ok().as_ref() != inherited.get(variable));
    if !differing.is_empty() {
        output::warn(&format!(
            "{name} has this shell's PATH, but not its {}, as the town was started without them. Set them in the \
             agent's `env` in town.toml.",
            differing.join(", ")
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_words_after_the_dashes_are_flags_a_wrapper_a_cli_or_a_plain_command() {
        let claude = Some("claude");
        let cases = [
            (claude, "--model opus", false, (claude, "", "--model opus")),
            (claude, "claude --model opus", false, (claude, "", "--model opus")),
            (claude, "nice claude", false, (claude, "nice claude", "")),
            (None, "claude --model opus", true, (claude, "", "--model opus")),
            (None, "/opt/claude --model opus", true, (claude, "/opt/claude", "--model opus")),
            (None, "claude -p hello", false, (None, "claude -p hello", "")),
            (None, "npm run dev", true, (None, "npm run dev", "")),
        ];
        let programs = [("claude".into(), "claude".into())];
        let split = |runtime: Option<&str>, words: &str, has_prompt| {
            split_command(runtime.map(String::from), &shlex::split(words).unwrap(), has_prompt, &programs)
        };
        for (runtime, words, has_prompt, expected) in cases {
            let agent = split(runtime, words, has_prompt).unwrap();
            assert_eq!(
                (agent.runtime.as_deref(), &*agent.command.join(" "), &*agent.args.join(" ")),
                expected,
                "{words}"
            );
        }
        assert!(split(None, "--model opus", true).is_err());
    }
}
