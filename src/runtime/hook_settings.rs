//! `gt`'s hooks in the formats that the CLIs read. This module does no I/O.

use std::collections::BTreeMap;

use serde_json::{Map, json};
use sha2::{Digest, Sha256};
use toml_edit::{Array, InlineTable};

use crate::text;

const CODEX_TIMEOUT_SECONDS: i64 = 30;

/// Returns the hooks file that Claude Code and Gemini CLI read. `hooks` maps each event to its command.
pub fn as_json(hooks: &BTreeMap<String, String>) -> String {
    let group = |command| json!([{ "hooks": [{ "type": "command", "name": "gt", "command": command }] }]);
    let events: Map<_, _> = hooks.iter().map(|(event, command)| (event.clone(), group(command))).collect();
    json!({ "hooks": events }).to_string()
}

/// Returns the value of Codex's `-c hooks=`. Codex runs a hook without asking only if the hook's hash is listed as
/// trusted, so the value lists the hashes of `gt`'s hooks and no others.
pub fn for_codex(hooks: &BTreeMap<String, String>) -> String {
    let mut table = InlineTable::new();
    let mut trusted = InlineTable::new();
    for (event, command) in hooks {
        let name = snake_case(event);
        let mut hook = InlineTable::from_iter([("type", "command"), ("command", command.as_str())]);
        hook.insert("timeout", CODEX_TIMEOUT_SECONDS.into());
        let mut identity = BTreeMap::from([
            ("async", json!(false)),
            ("command", json!(command)),
            ("timeout", json!(CODEX_TIMEOUT_SECONDS)),
            ("type", json!("command")),
        ]);
        // Without this, Codex cuts the middle out of a long handoff.
        if ["session_start", "user_prompt_submit"].contains(&name.as_str()) {
            hook.insert("additionalContextLimit", 0.into());
            identity.insert("additionalContextLimit", json!(0));
        }
        let group = InlineTable::from_iter([("hooks", Array::from_iter([hook]))]);
        table.insert(event, Array::from_iter([group]).into());
        // Codex hashes this JSON with its keys in sorted order.
        let hash = text::hex(&Sha256::digest(json!({ "event_name": name, "hooks": [identity] }).to_string()));
        let state = InlineTable::from_iter([("trusted_hash", format!("sha256:{hash}"))]);
        trusted.insert(format!("/<session-flags>/config.toml:{name}:0:0"), state.into());
    }
    table.insert("state", trusted.into());
    table.to_string()
}

fn snake_case(name: &str) -> String {
    let mut snake = String::new();
    for letter in name.chars() {
        snake.extend((letter.is_uppercase() && !snake.is_empty()).then_some('_'));
        snake.extend(letter.to_lowercase());
    }
    snake
}

/// Quotes `word` for a shell. Each `$` is separated from what follows it, because Gemini expands `$NAME` before any
/// shell sees it, even within quotes.
pub fn shell_word(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''").replace('$', "$''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_command_survives_codexs_toml_and_is_trusted_by_its_hash() {
        let command = "'/a \"b\"\\ \u{7f}\té\n/gt' hook";
        let value = for_codex(&BTreeMap::from([("SessionStart".into(), command.into())]));
        let table: toml::Table = format!("hooks={value}").parse().unwrap();
        assert_eq!(table["hooks"]["SessionStart"][0]["hooks"][0]["command"].as_str(), Some(command));

        let identity = format!(
            r#"{{"event_name":"session_start","hooks":[{{"additionalContextLimit":0,"async":false,"command":{},"timeout":30,"type":"command"}}]}}"#,
            json!(command)
        );
        let state = &table["hooks"]["state"]["/<session-flags>/config.toml:session_start:0:0"];
        assert_eq!(
            state["trusted_hash"].as_str().unwrap(),
            format!("sha256:{}", text::hex(&Sha256::digest(identity)))
        );
    }

    #[test]
    fn a_word_survives_a_shell() {
        let word = "a b'c\"$HOME ${x} `id` \\ é";
        assert_eq!(shlex::split(&shell_word(word)).unwrap(), [word]);
        assert!(!shell_word(word).contains("$H"));
    }
}
