//! One question to a model: headless, with no tools, and with a deadline.

use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use serde_json::Value;

use super::Runtime;
use super::launch::LaunchTarget;
use super::template::Values;
use crate::os::{environment, exec};

impl Runtime {
    /// `command` stands in for the runtime's program.
    pub fn ask(
        &self,
        target: &LaunchTarget,
        command: Option<&[String]>,
        question: &str,
        limit: Duration,
    ) -> Result<String> {
        let ask =
            self.ask.as_ref().with_context(|| format!("the runtime {} has no [ask] table", self.name))?;
        let prepared = self.prepare(target, &[&ask.setup], &ask.args, Values::default())?;
        let mut command = exec::command(command.unwrap_or(std::slice::from_ref(&self.program)));
        environment::without_token(&mut command)
            .args(prepared.args)
            .current_dir(target.dir)
            .envs(target.env)
            .envs(prepared.env);
        let output = exec::run(command, question.as_bytes(), limit)
            .map_err(|error| anyhow!("{} {error}", self.name))?;
        ensure!(output.succeeded(), "{} {}", self.name, output.failure());
        let Some(pointer) = &ask.answer else { return Ok(output.stdout) };
        // One JSON document, or one on each line.
        let documents =
            serde_json::Deserializer::from_str(&output.stdout).into_iter::<Value>().map_while(Result::ok);
        let answers = documents.filter_map(|document| Some(document.pointer(pointer)?.as_str()?.to_owned()));
        answers.last().with_context(|| format!("the output of {} has no answer at {pointer}", self.name))
    }
}
