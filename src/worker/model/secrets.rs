//! Recognising private keys and tokens in a text, by the formats that their issuers document.

use std::sync::LazyLock;

use regex_lite::Regex;

static SECRET: LazyLock<Regex> = LazyLock::new(|| {
    let formats = [
        r"-----BEGIN [A-Z ]*PRIVATE KEY(?s:.*?)(-----END [A-Z ]*-*|\z)",
        r"\bgh[pousr]_[A-Za-z0-9]{36}|\bgithub_pat_\w{60}",
        r"\bsk-(ant|proj)-[\w-]{40}|\bsk_live_\w{24}|\bxox[bp]-[\w-]{30}|\bAIza[\w-]{35}|\bAKIA[A-Z0-9]{16}",
    ];
    Regex::new(&format!(r"({})[\w-]*", formats.join("|"))).expect("a fixed pattern")
});

pub fn is_in(text: &str) -> bool {
    SECRET.is_match(text)
}

/// Replaces each secret in `text` with `[secret]`.
pub fn masked(text: &str) -> String {
    SECRET.replace_all(text, "[secret]").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_whole_of_each_secret_is_masked() {
        let key = "-----BEGIN RSA PRIVATE KEY-----\nabc";
        let cases = [
            (
                format!("with ghp_{}, and sk-ant-{}.", "a".repeat(36), "b-".repeat(50)),
                "with [secret], and [secret].",
            ),
            (format!("a\n{key}\n-----END RSA PRIVATE KEY-----\nb"), "a\n[secret]\nb"),
            (format!("cut off: {key}"), "cut off: [secret]"),
            ("ghp_short and task-ant-hill".into(), "ghp_short and task-ant-hill"),
        ];
        for (text, expected) in cases {
            assert_eq!(masked(&text), expected);
        }
    }
}
