//! The one way to ask a model a question: headless, with no tools, and with a deadline.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Runtime;
use super::launch::LaunchTarget;
use super::template::Values;
use crate::os::{disk, environment, exec};
use crate::text;

/// A model that the config names: an agent CLI, or a command of the user's that stands in for one.
pub struct Model<'a> {
    /// The name of the agent CLI's runtime. `None` if `command` answers by itself.
    pub runtime: Option<&'a str>,
    /// The user's command. With a runtime, it replaces the runtime's program.
    pub command: Option<&'a [String]>,
    /// What an error calls the user's command, such as `boot.command`.
    pub command_name: &'a str,
    /// The folder, arguments and environment with which the model's program runs.
    pub target: LaunchTarget<'a>,
}

/// One question, in the two forms that a model may be given.
pub struct Question {
    /// The standard input of an agent CLI.
    pub for_cli: String,
    /// The standard input of the user's command.
    pub for_command: String,
}

impl Model<'_> {
    /// Asks the question, and decodes the JSON object in the answer. An object that is not valid is an error too.
    pub fn ask<T: DeserializeOwned>(
        &self,
        question: &Question,
        limit: Duration,
        is_valid: impl Fn(&T) -> bool,
    ) -> Result<T> {
        disk::make_folder(self.target.dir)?;
        let answer = match self.runtime {
            Some(name) => {
                self.ask_cli(&Runtime::load_or_embedded(self.target.town, name)?, &question.for_cli, limit)?
            }
            None => {
                let mut command = self.command_in(self.command.unwrap_or_default(), self.target.town.root());
                command.args(self.target.args);
                run(self.command_name, command, &question.for_command, limit)?
            }
        };
        decode(&answer, is_valid)
    }

    fn ask_cli(&self, runtime: &Runtime, question: &str, limit: Duration) -> Result<String> {
        let name = &runtime.name;
        let ask = runtime.ask.as_ref().with_context(|| format!("the runtime {name} has no [ask] table"))?;
        let prepared = runtime.prepare(&self.target, &[&ask.setup], &ask.args, Values::default())?;
        let program = self.command.unwrap_or(std::slice::from_ref(&runtime.program));
        let mut command = self.command_in(program, self.target.dir);
        command.args(prepared.args).envs(prepared.env);
        let output = run(name, command, question, limit)?;
        let Some(pointer) = &ask.answer else { return Ok(output) };
        // The output is one JSON document, or one on each line.
        let documents =
            serde_json::Deserializer::from_str(&output).into_iter::<Value>().map_while(Result::ok);
        let answers = documents.filter_map(|document| Some(document.pointer(pointer)?.as_str()?.to_owned()));
        answers.last().with_context(|| format!("the output of {name} has no answer at {pointer}"))
    }

    /// Builds a command that has the configured variables and lacks the GitHub token.
    fn command_in(&self, words: &[String], dir: &Path) -> Command {
        let mut command = exec::command(words);
        environment::without_token(&mut command).current_dir(dir).envs(self.target.env);
        command
    }
}

/// Escapes each `@` in JSON text, because some CLIs would put the file that follows an `@` into the question.
pub fn without_file_mentions(json: &str) -> String {
    json.replace('@', r"\u0040")
}

/// Runs the command with `input`, and returns its standard output. Errors begin with `name`.
fn run(name: &str, command: Command, input: &str, limit: Duration) -> Result<String> {
    let output = exec::run(command, input.as_bytes(), limit).map_err(|error| anyhow!("{name} {error}"))?;
    ensure!(output.succeeded(), "{name} {}", output.failure());
    Ok(output.stdout)
}

/// Finds the JSON object in a model's answer, which may have prose around it.
pub fn decode<T: DeserializeOwned>(answer: &str, is_valid: impl Fn(&T) -> bool) -> Result<T> {
    let decoded = text::json_within(answer).filter(is_valid);
    decoded
        .with_context(|| format!("the answer contains no verdict: {:?}", text::shorten(answer.trim(), 100)))
}
