//! The `[hook_format]` table, for a CLI whose hooks read or write other JSON than Claude Code's. This module does no I/O.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::template::{Template, Values};
use super::turns::entries::as_text;
use super::turns::whole_pattern::WholePattern;

/// The names of the shell tool that need no setting.
const USUAL_SHELL_TOOLS: [&str; 2] = ["Bash", "run_shell_command"];

/// How a CLI's hooks differ from the usual ones.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HookFormat {
    /// For each of the usual keys of a hook's input, the JSON pointer at which to look if that key is missing.
    fields: BTreeMap<String, String>,
    /// The inputs that report nothing, each as a pattern for the value at each pointer.
    ignore: Vec<BTreeMap<String, WholePattern>>,
    /// The CLI's name for the tool that runs a shell command.
    shell_tool: Option<String>,
    /// What to print to give the model a text, which is `{value}`.
    pub context: Option<Template>,
    /// What to print to let a call run without an approval. `{value}` is the input to run it with, as JSON.
    pub allow: Option<Template>,
    /// What to print to refuse a call. `{value}` is the reason.
    pub refuse: Option<Template>,
}

impl HookFormat {
    /// Returns a hook's input with the usual keys, or `None` if it is to be ignored.
    pub fn translate(&self, mut input: Value) -> Option<Value> {
        let has = |(pointer, pattern): (&String, &WholePattern)| {
            pattern.matches(&input.pointer(pointer).map(as_text).unwrap_or_default())
        };
        if self.ignore.iter().any(|conditions| conditions.iter().all(has)) {
            return None;
        }
        for (key, pointer) in &self.fields {
            if let Some((found, members)) = input.pointer(pointer).cloned().zip(input.as_object_mut()) {
                members.entry(key).or_insert(found);
            }
        }
        Some(input)
    }

    pub fn is_shell_tool(&self, tool: &str) -> bool {
        USUAL_SHELL_TOOLS.contains(&tool) || self.shell_tool.as_deref() == Some(tool)
    }
}

/// Fills in one of the templates for a hook's output.
pub fn fill(template: &Template, value: &str) -> String {
    template.text(&Values::default().with("value", value))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_input_is_renamed_or_ignored_and_any_text_stays_text() {
        let format: HookFormat = toml::from_str(
            "fields.tool_name = '/call/name'\nignore = [{ '/kind' = 'prompt', '/prompt' = '' }]\n\
             shell_tool = 'sh'\ncontext = '{\"add\": {value:json}}'",
        )
        .unwrap();
        let tool_in = |input| format.translate(input).unwrap()["tool_name"].take();
        assert_eq!(tool_in(json!({ "call": { "name": "sh" } })), "sh");
        assert_eq!(tool_in(json!({ "call": { "name": "sh" }, "tool_name": "Bash" })), "Bash");
        assert_eq!(format.translate(json!({ "kind": "prompt" })), None);
        assert!(format.translate(json!({ "kind": "prompt", "prompt": "Go" })).is_some());
        assert_eq!(format.translate(json!([1])), Some(json!([1])));
        assert_eq!(["sh", "Bash", "edit"].map(|tool| format.is_shell_tool(tool)), [true, true, false]);

        let text = "a \"b\"\n{value} \\";
        let printed = fill(format.context.as_ref().unwrap(), text);
        assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), json!({ "add": text }));
    }
}
