//! `gt answer`, which answers an agent's approval, plan or multiple-choice question without attaching to it.

use std::io::IsTerminal;

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::Args;
use serde_json::json;

use crate::address::OVERSEER;
use crate::agent::delivery::answer::{self, GivenAnswer};
use crate::agent::model::{caller, lock, lookup};
use crate::agent::observe::observer::Observer;
use crate::agent::rules::question::{Choice, Question};
use crate::cli::input::{self, Json};
use crate::cli::output::{self, say};
use crate::cli::remote;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::fleet::remote_command::{RemoteCommand, RemoteWorker};
use crate::runtime::state::State;

/// The arguments of `gt answer`.
#[derive(Args)]
pub struct AnswerArgs {
    /// The agent's name (NAME, RIG/NAME or deacon), or its tmux session's name
    agent: String,
    /// `yes` (this once), `no`, or an option's number; leave it out to see the question first
    #[arg(value_name = "OPTION")]
    choice: Option<Choice>,
    /// The id of the question that you are answering, from the alert or from `gt status`; without it, gt shows the
    /// question and asks you
    #[arg(long, value_name = "ID", requires = "choice")]
    question: Option<String>,
    #[command(flatten)]
    format: Json,
}

pub fn run(args: AnswerArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    caller
        .check_is_no_agent(&context.town)
        .context("nothing was pressed, because only a person may answer")?;
    if let Some(worker) = RemoteWorker::find(&context, &args.agent)? {
        return answer_on_host(args, &context, &worker);
    }
    let address = lookup::agent(&context, &args.agent)?;
    let not_pressed = || format!("nothing was pressed in {address}");
    let cli =
        Observer::new(&context).one_with_screen(&address)?.into_cli_snapshot().with_context(not_pressed)?;
    let (id, choice) = match args.question.zip(args.choice) {
        Some((id, choice)) => (id.trim().to_lowercase(), choice),
        None => {
            let question = cli
                .question
                .as_ref()
                .ok_or_else(|| why_no_question(&address, cli.verdict.state, cli.screen.is_some()));
            question
                .and_then(|question| ask_person(&address, question, args.choice))
                .with_context(not_pressed)?
        }
    };
    let locked = lock::acquire(&context, &address).with_context(not_pressed)?;
    let GivenAnswer { number, label, is_confirmed } =
        answer::answer(&locked, &cli, &id, choice, &caller::user_name()).with_context(not_pressed)?;
    let next = cli.retake(&context).ok().and_then(|cli| cli.question).filter(|_| is_confirmed);
    if args.format.json {
        return output::json(&json!({
            "agent": address, "question": id, "option": number, "label": label, "confirmed": is_confirmed,
            "next_question": next.as_ref().map(Question::to_json),
        }));
    }
    say!("Answered {address}: {label}");
    if !is_confirmed {
        output::warn(&format!(
            "its screen has not changed since the key was pressed; see `gt peek {address}`"
        ));
    }
    if let Some(next) = next {
        say!(
            "\nIt now asks:\n\n{}\n\n{}\n\ngt {}",
            next.text,
            next.option_lines(),
            next.answer_command(&address)
        );
    }
    Ok(())
}

fn answer_on_host(args: AnswerArgs, context: &Context, worker: &RemoteWorker) -> Result<()> {
    let address = &worker.address;
    let ask = || {
        let agent = worker.view(&context.town)?["agent"].take();
        let state = serde_json::from_value(agent["state"].clone()).unwrap_or_default();
        let question = Question::from_json(&agent["question"]);
        ask_person(
            address,
            &question.ok_or_else(|| why_no_question(address, state, !agent["pane"].is_null()))?,
            args.choice,
        )
    };
    let (question, choice) = match args.question.clone().zip(args.choice) {
        Some(given) => given,
        None => ask().with_context(|| format!("nothing was pressed in {address}"))?,
    };
    let command = RemoteCommand::Answer { question: question.clone(), option: choice.to_string() };
    remote::run(context, worker, command, OVERSEER, args.format.json)?;
    let reason = format!("\"{choice}\" to question {question}, on the host {}", worker.holder.host);
    let details = json!({ "question": question, "by": caller::user_name(), "host": worker.holder.host });
    // The key has been pressed, so a failure to record that must not be reported as a refusal.
    if let Err(error) = context.store.record_with("agent.answered", Some(address), &reason, details) {
        output::warn(&format!("the answer could not be recorded: {error:#}"));
    }
    Ok(())
}

fn why_no_question(address: &str, state: State, has_screen: bool) -> anyhow::Error {
    if state.is_waiting() && has_screen {
        anyhow!("it {}, but no single key answers that; use `gt attach {address}`", state.as_predicate())
    } else {
        anyhow!("it is not asking anything; `gt nudge {address} TEXT` sends it a message")
    }
}

/// Shows the open question, and returns its id with the answer that the person gives or confirms.
fn ask_person(address: &str, question: &Question, given: Option<Choice>) -> Result<(String, Choice)> {
    let shown = format!("{}\n\n{}\n", question.text, question.option_lines());
    ensure!(
        std::io::stdin().is_terminal(),
        "without a terminal, an answer must name its question: gt {}\n\n{}",
        question.answer_command(address),
        shown.trim_end()
    );
    let choice = match given {
        Some(choice) => {
            let (number, option, _) =
                question.select(choice).map_err(|why| anyhow!("{why}\n\n{}", shown.trim_end()))?;
            let reply = input::ask(&format!("{shown}\nAnswer with {number}, \"{}\"? [y/N]", option.label))?;
            ensure!(input::is_yes(&reply), "you did not confirm the answer");
            choice
        }
        None => input::ask(&format!("{shown}\nYour answer:"))?.parse().map_err(anyhow::Error::msg)?,
    };
    Ok((question.id.clone(), choice))
}
