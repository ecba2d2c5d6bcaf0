//! A call of a tool, and whether the call says that it is going to wait.

use std::sync::LazyLock;
use std::time::Duration;

use chrono::{DateTime, Utc};
use regex_lite::Regex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::whole_pattern::WholePattern;
use crate::runtime::screen::pattern::Pattern;
use crate::text;

/// How much of a call's input is searched for a wait, in bytes.
const INPUT_SEARCHED: usize = 2000;
/// The most characters of a call's excerpt.
const EXCERPT: usize = 120;

static SHELL_SLEEP: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\bsleep +(\d+(?:\.\d+)?)([mh]?)").expect("the tests compile it"));

/// One call of a tool by the model.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ToolCall {
    pub tool: String,
    /// A fingerprint of the tool and its input.
    #[serde(rename = "id")]
    pub fingerprint: String,
    /// The start of the call's command, or else of its input, on one line.
    pub excerpt: String,
    /// The CLI's own id for the call. It is empty for a call that a hook reported.
    pub call_id: String,
    pub started: DateTime<Utc>,
    pub wait: Wait,
}

/// What a tool call waits for, according to its input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wait {
    #[default]
    Nothing,
    /// The call polls or awaits a task that an earlier call left in the background.
    Task,
    /// The tool's purpose is to sleep for this long.
    Sleep(Duration),
    /// The call is a command line whose `sleep` commands add up to this time.
    ShellSleep(Duration),
    /// The call runs a `gt` command that is meant to wait.
    Gt,
}

/// An entry of `[[waits]]`, which names a tool whose purpose is to wait.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WaitRule {
    tool: WholePattern,
    /// A pattern that the call's input must contain.
    input: Option<Pattern>,
    /// A JSON pointer to the length of the sleep in the call's input. Without it or `seconds`, the tool awaits a task.
    milliseconds: Option<String>,
    seconds: Option<String>,
}

impl ToolCall {
    pub fn new(tool: &str, input: &Value, started: DateTime<Utc>, waits: &[WaitRule]) -> ToolCall {
        let tool = text::shorten(tool, 100);
        // Some CLIs store the input as JSON within a string.
        let mut input =
            input.as_str().and_then(|text| serde_json::from_str(text).ok()).unwrap_or(input.clone());
        // The description is left out, since a model words it differently each time for the same command.
        input.as_object_mut().and_then(|input| input.remove("description"));
        let input_text = input.as_str().map_or_else(|| input.to_string(), String::from);
        let searched = input_text[..input_text.floor_char_boundary(INPUT_SEARCHED)].replace("\\n", " ");
        let words = Vec::from_iter(searched.split([' ', ';', '\n', '"', '\'']));
        let wait = if is_gt_wait_command(&words) {
            Wait::Gt
        } else {
            let declared = waits.iter().find_map(|rule| rule.wait_of(&tool, &input, &searched));
            declared.unwrap_or_else(|| shell_sleep(&searched))
        };
        let fingerprint = text::fingerprint(&format!("{tool}{input}"));
        let excerpt =
            text::one_line(&text::shorten(input["command"].as_str().unwrap_or(&input_text), EXCERPT));
        ToolCall { tool, fingerprint, excerpt, call_id: String::new(), started, wait }
    }
}

impl WaitRule {
    fn wait_of(&self, tool: &str, input: &Value, input_text: &str) -> Option<Wait> {
        if !self.tool.matches(tool) || self.input.as_ref().is_some_and(|it| !it.is_match(input_text)) {
            return None;
        }
        let (pointer, unit) = match (&self.milliseconds, &self.seconds) {
            (Some(pointer), _) => (pointer, 0.001),
            (None, Some(pointer)) => (pointer, 1.0),
            (None, None) => return Some(Wait::Task),
        };
        Duration::try_from_secs_f64(input.pointer(pointer)?.as_f64()? * unit).ok().map(Wait::Sleep)
    }
}

/// Returns how long a command line in the background sleeps before it ends. A loop may never end, so it declares no wait.
pub fn background_sleep(command: &str) -> Wait {
    let is_loop = command.split([' ', ';', '\n']).any(|word| word == "do");
    if is_loop { Wait::Nothing } else { shell_sleep(command) }
}

/// Returns how long the `sleep` commands in a command line wait.
fn shell_sleep(command: &str) -> Wait {
    let seconds = SHELL_SLEEP.captures_iter(command).map(|found| {
        let unit = match &found[2] {
            "h" => 3600.0,
            "m" => 60.0,
            _ => 1.0,
        };
        found[1].parse().unwrap_or(0.0) * unit
    });
    match seconds.reduce(|sum, next| sum + next) {
        Some(total) => Wait::ShellSleep(Duration::try_from_secs_f64(total).unwrap_or(Duration::MAX)),
        None => Wait::Nothing,
    }
}

/// Returns true if this command line is a `gt` command that is meant to wait.
pub fn is_gt_wait_command(words: &[impl AsRef<str>]) -> bool {
    let has = |wanted: &str| words.iter().any(|word| word.as_ref() == wanted);
    words.iter().any(|word| word.as_ref().rsplit('/').next() == Some("gt"))
        && (has("--until-attention") || has("health-check"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::runtime::Runtime;

    #[test]
    fn a_calls_input_says_what_it_waits_for() {
        let waits = Runtime::load(None, "codex").unwrap().waits;
        let seconds = Duration::from_secs;
        let cases = [
            ("sleep", json!(r#"{"duration_ms": 25000}"#), Wait::Sleep(seconds(25))),
            ("sleep", json!({ "duration_ms": -1 }), Wait::Nothing),
            ("exec", json!("text(await tools.write_stdin({session_id: 7, chars: ''}))"), Wait::Task),
            ("exec", json!("await tools.exec_command({cmd: 'make'})"), Wait::Nothing),
            ("Bash", json!({ "command": "cd x\nsleep 2m; sleep 5 && ls" }), Wait::ShellSleep(seconds(125))),
            (
                "Bash",
                json!({ "command": "sleep 1".to_owned() + &"9".repeat(400) }),
                Wait::ShellSleep(Duration::MAX),
            ),
            ("Bash", json!({ "command": "grep asleep 5", "description": "sleep 5" }), Wait::Nothing),
            ("Bash", json!({ "command": "/bin/gt deacon patrol --until-attention" }), Wait::Gt),
            ("exec", json!(r#"f({ cmd: "gt deacon patrol --until-attention" }); write_stdin("#), Wait::Gt),
        ];
        for (tool, input, expected) in cases {
            assert_eq!(ToolCall::new(tool, &input, DateTime::UNIX_EPOCH, &waits).wait, expected, "{input}");
        }
        let in_background = ["sleep 9; make", "while :; do sleep 9; done"].map(background_sleep);
        assert_eq!(in_background, [Wait::ShellSleep(seconds(9)), Wait::Nothing]);
    }
}
