//! What a tool call asks for, read from a hook's JSON and written out for a person.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::text;

/// The most characters of a command or an edit that are kept.
const TEXT_KEPT: usize = 50_000;

/// The content of one request for an approval or an answer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    pub kind: RequestKind,
    /// The exact command, edit or input. It is empty if the screen says all that there is to say.
    pub text: String,
    /// Whether `text` is only the start of something longer.
    pub is_cut: bool,
    /// The names of the files that an edit changes, without their folders.
    pub files: Vec<String>,
    /// The multiple-choice questions, if the model asks any.
    pub form: Vec<FormQuestion>,
}

/// The kinds of request, which a screen shows in different ways.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RequestKind {
    Command,
    Edit,
    #[default]
    Other,
}

/// One multiple-choice question of the model's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FormQuestion {
    pub question: String,
    pub choices: Vec<String>,
}

impl Request {
    /// Reads a tool's `input`, or the `details` of Gemini's notification. `tool` is empty for the latter.
    pub fn of(tool: &str, input: &Value) -> Request {
        let field = |keys: &[&str]| keys.iter().find_map(|key| input[key].as_str());
        let form = Vec::from_iter(input["questions"].as_array().into_iter().flatten().map(form_question));
        let (kind, text, paths) =
            match (field(&["command"]), field(&["file_path", "filePath", "notebook_path"])) {
                (Some(patch), _) if tool == "apply_patch" => {
                    (RequestKind::Edit, patch.into(), paths_in_patch(patch))
                }
                // An MCP tool may have a `command` among other inputs that matter as much.
                (Some(command), _) if !tool.starts_with("mcp_") => {
                    (RequestKind::Command, command.into(), Vec::new())
                }
                (_, Some(path)) if !tool.starts_with("mcp_") => {
                    (RequestKind::Edit, edit_text(path, input), vec![path])
                }
                _ if !form.is_empty() || tool.is_empty() => (RequestKind::Other, String::new(), Vec::new()),
                _ => (
                    RequestKind::Other,
                    field(&["plan"]).map_or_else(|| input_text(tool, input), String::from),
                    Vec::new(),
                ),
            };
        Request {
            kind,
            is_cut: text.chars().count() > TEXT_KEPT,
            text: text::shorten(&text, TEXT_KEPT),
            files: paths.iter().filter_map(|path| path.rsplit('/').next()).map(String::from).collect(),
            form,
        }
    }

    /// Returns true if `other` is about the same call, which one CLI describes differently when it asks about it.
    pub(super) fn is_about_same_thing(&self, other: &Request) -> bool {
        self.kind == other.kind
            && match self.kind {
                RequestKind::Edit => self.files == other.files,
                RequestKind::Command => self.text == other.text,
                RequestKind::Other => {
                    self.form == other.form && (self.text.is_empty() || self.text == other.text)
                }
            }
    }
}

fn form_question(asked: &Value) -> FormQuestion {
    let shortened = |text: &Value| text::shorten(text.as_str().unwrap_or_default(), 1000);
    let options = asked["options"].as_array().into_iter().flatten();
    FormQuestion {
        question: shortened(&asked["question"]),
        choices: options.map(|option| shortened(&option["label"])).collect(),
    }
}

fn paths_in_patch(patch: &str) -> Vec<&str> {
    patch
        .lines()
        .filter_map(|line| Some(line.strip_prefix("*** ")?.split_once(" File: ")?.1.trim()))
        .collect()
}

/// Writes an edit as its path and a diff.
fn edit_text(path: &str, input: &Value) -> String {
    let marked = |mark: char, lines: &Value| {
        String::from_iter(lines.as_str().unwrap_or_default().lines().map(|line| format!("\n{mark}{line}")))
    };
    let replacement = |edit: &Value| {
        let scope = if edit["replace_all"] == true { "\nEvery occurrence is replaced:" } else { "" };
        let added = ["new_string", "content", "new_source"].map(|key| marked('+', &edit[key])).concat();
        format!("{scope}{}{added}", marked('-', &edit["old_string"]))
    };
    let edits = input["edits"].as_array().into_iter().flatten().chain([input]);
    match input["fileDiff"].as_str().and_then(|diff| diff.find("\n@@").map(|start| &diff[start..])) {
        Some(hunks) => format!("{path}{}", hunks.trim_end()),
        None => format!("{path}{}", String::from_iter(edits.map(replacement))),
    }
}

/// Writes a tool's name, and each of its inputs on a line. A tool without input gets no text.
fn input_text(tool: &str, input: &Value) -> String {
    let line = |(name, value): (&String, &Value)| {
        format!("\n{name}: {}", value.as_str().map_or_else(|| value.to_string(), String::from))
    };
    let lines = String::from_iter(input.as_object().into_iter().flatten().map(line));
    if lines.is_empty() { lines } else { format!("{tool}{lines}") }
}
