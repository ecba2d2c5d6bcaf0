//! Our hooks in the forms that the CLIs read. Pure.

use std::collections::BTreeMap;

use serde_json::{Map, json};
use sha2::{Digest, Sha256};

use crate::text;

const CODEX_TIMEOUT_SECONDS: u32 = 30;

/// The file that Claude Code and Gemini CLI take, from commands by event.
pub fn as_json(hooks: &BTreeMap<String, String>) -> String {
    let group = |command| json!([{ "hooks": [{ "type": "command", "name": "gt", "command": command }] }]);
    let events: Map<_, _> = hooks.iter().map(|(event, command)| (event.clone(), group(command))).collect();
    json!({ "hooks": events }).to_string()
}

/// The value of Codex's `-c hooks=`. It runs a hook unasked only if the hook's hash is listed as
/// trusted, so this lists ours and no others.
pub fn for_codex(hooks: &BTreeMap<String, String>) -> String {
    let (mut entries, mut trusted) = (Vec::new(), Vec::new());
    for (event, command) in hooks {
        let (command, timeout, name) = (json!(command), CODEX_TIMEOUT_SECONDS, snake_case(event));
        // Without this it cuts the middle out of a long handoff.
        let adds_context = ["session_start", "user_prompt_submit"].contains(&name.as_str());
        let (hashed_limit, limit) = if adds_context {
            (r#""additionalContextLimit":0,"#, ",additionalContextLimit=0")
        } else {
            ("", "")
        };
        entries.push(format!(
            r#"{event}=[{{hooks=[{{type="command",command={command},timeout={timeout}{limit}}}]}}]"#
        ));
        let identity = format!(
            r#"{{"event_name":"{name}","hooks":[{{{hashed_limit}"async":false,"command":{command},"timeout":{timeout},"type":"command"}}]}}"#
        );
        let hash = text::hex(&Sha256::digest(identity));
        trusted
            .push(format!(r#""/<session-flags>/config.toml:{name}:0:0"={{trusted_hash="sha256:{hash}"}}"#));
    }
    entries.push(format!("state={{{}}}", trusted.join(",")));
    format!("{{{}}}", entries.join(","))
}

fn snake_case(name: &str) -> String {
    let mut snake = String::new();
    for letter in name.chars() {
        snake.extend((letter.is_uppercase() && !snake.is_empty()).then_some('_'));
        snake.extend(letter.to_lowercase());
    }
    snake
}

/// One word for a shell. Gemini fills in `$NAME` before any shell sees it, even within quotes.
pub fn shell_word(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''").replace('$', "$''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_survives_a_shell() {
        let word = "a b'c\"$HOME ${x} `id` \\ é";
        assert_eq!(shlex::split(&shell_word(word)).unwrap(), [word]);
        assert!(!shell_word(word).contains("$H"));
    }
}
