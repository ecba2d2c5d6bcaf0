//! Deciding what kind of error a turn failed with.

use serde::Deserialize;
use serde_json::Value;

use super::event::ErrorReport;
use crate::runtime::screen::pattern::Pattern;
use crate::runtime::state::State;
use crate::text;

const SUMMARY_LENGTH: usize = 120;

/// An entry of `[[failures]]`, which gives the meaning of an error that the CLI has reported.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FailureRule {
    pub state: State,
    /// A pattern for the error's code.
    code: Option<Pattern>,
    /// A pattern for the error's message.
    message: Option<Pattern>,
    /// Whether the error lasts until a person does something about it.
    #[serde(default)]
    permanent: bool,
}

/// The error of a failed request, and what it means.
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub state: State,
    pub message: String,
    /// Whether a retry cannot fix the error.
    pub is_permanent: bool,
}

/// Applies the first of `rules` that matches the error. If none does, the error may be retried, and has the state that
/// `otherwise` gives for its message.
pub fn classify(rules: &[FailureRule], error: ErrorReport, otherwise: impl Fn(&str) -> State) -> Failure {
    let ErrorReport { code, message } = error;
    let allows =
        |condition: &Option<Pattern>, text: &str| condition.as_ref().is_none_or(|it| it.is_match(text));
    let rule = rules.iter().find(|rule| allows(&rule.code, &code) && allows(&rule.message, &message));
    Failure {
        state: rule.map_or_else(|| otherwise(&message), |rule| rule.state),
        is_permanent: rule.is_some_and(|rule| rule.permanent),
        message: if message.is_empty() { code } else { message },
    }
}

/// Returns the words that follow an agent's name to say that this error has stopped it.
pub fn as_predicate(message: &str) -> String {
    format!("has stopped on an error: {}", summary(message))
}

/// Returns an error's message as a short line. Some CLIs pass on the provider's JSON, of which only the words are kept.
pub fn summary(message: &str) -> String {
    let json = message.find('{').and_then(|start| {
        Value::deserialize(&mut serde_json::Deserializer::from_str(&message[start..])).ok()
    });
    let words = json.as_ref().and_then(|json| json.pointer("/error/message")?.as_str());
    text::shorten(
        &text::one_line(words.unwrap_or(message).lines().next().unwrap_or_default()),
        SUMMARY_LENGTH,
    )
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;
    use crate::runtime::Runtime;

    #[test]
    fn a_summary_has_the_providers_words_and_not_its_json() {
        let messages = [
            r#"[API Error: {"error":{"code":400,"message":"Disabled"}}]"#,
            "Disabled\n\nTry /clear.",
            "No {",
        ];
        assert_eq!(messages.map(summary), ["Disabled", "Disabled", "No {"]);
    }

    #[test]
    fn an_error_is_known_by_its_code_before_its_wording() {
        let cases = [
            ("claude", "model_not_found", "New words", ApiError, true),
            ("claude", "unknown 400", "API Error: 400 This organization has been disabled.", ApiError, true),
            ("claude", "unknown", "API Error: 400 Bad request", ApiError, true),
            ("claude", "invalid_request", "Request too large (max 32MB).", ContextFull, false),
            ("claude", "invalid_request 400", "Prompt is too long", ContextFull, false),
            ("claude", "rate_limit 429", "Your seat type doesn't include usage credits", RateLimited, true),
            ("claude", "rate_limit", "Your group's usage limit is set to $0", RateLimited, true),
            ("claude", "billing_error", "Credit balance is too low", RateLimited, true),
            (
                "claude",
                "rate_limit",
                "You've hit your session limit · resets 6:18am (UTC)",
                RateLimited,
                false,
            ),
            ("claude", "rate_limit 429", "API Error: Request rejected (429)", RateLimited, false),
            ("claude", "authentication_failed", "New words", AuthError, false),
            ("claude", "server_error 529", "API Error: Repeated 529 Overloaded errors.", ApiError, false),
            ("claude", "a_new_code", "New words", ApiError, false),
            ("codex", "model_not_found", "model x is gone", ApiError, true),
            (
                "codex",
                "usage_limit_exceeded",
                "You’ve hit your usage limit. Try again at 5:23 PM.",
                RateLimited,
                false,
            ),
            (
                "codex",
                "usage_limit_exceeded",
                "Quota exceeded. Check your plan and billing details.",
                RateLimited,
                true,
            ),
            ("codex", "context_window_exceeded", "New words", ContextFull, false),
            (
                "codex",
                r#"{"http_connection_failed":{"http_status_code":401}}"#,
                "New words",
                AuthError,
                false,
            ),
            ("codex", r#"{"http_connection_failed":{"http_status_code":403}}"#, "New words", ApiError, true),
            (
                "codex",
                r#"{"response_too_many_failed_attempts":{"http_status_code":429}}"#,
                "x",
                RateLimited,
                false,
            ),
            ("codex", "other", r#"{"error": {"type": "invalid_request", "message": "No"}}"#, ApiError, true),
            ("codex", "other", "stream disconnected before completion", ApiError, false),
            ("codex", "internal_server_error", "New words", ApiError, false),
            (
                "gemini",
                "",
                r#"[API Error: {"error":{"code":400,"message":"prompt is too long"}}]"#,
                ContextFull,
                false,
            ),
            (
                "gemini",
                "",
                r#"[API Error: {"error":{"code":400,"message":"API key not valid"}}]"#,
                AuthError,
                false,
            ),
            (
                "gemini",
                "",
                r#"[API Error: {"error":{"code":404,"message":"No such model"}}]"#,
                ApiError,
                true,
            ),
            (
                "gemini",
                "",
                "[API Error: You have exhausted your daily quota on this model.]",
                RateLimited,
                false,
            ),
            ("gemini", "", "Error when talking to Gemini API ModelNotFoundError: x", ApiError, true),
            ("gemini", "", r#"[API Error: {"error":{"code":503,"message":"Overloaded"}}]"#, ApiError, false),
            ("aider", "", "litellm.BadRequestError: OpenAIException - Bad request", ApiError, true),
            ("aider", "", "litellm.BadRequestError: prompt is too long", ContextFull, false),
            ("aider", "", "litellm.BadRequestError: Your credit balance is too low", RateLimited, true),
            ("aider", "", "litellm.InternalServerError: Internal server error", ApiError, false),
        ];
        let runtimes = ["claude", "codex", "gemini", "aider"].map(|name| Runtime::load(None, name).unwrap());
        for (name, code, message, state, is_permanent) in cases {
            let runtime = runtimes.iter().find(|runtime| runtime.name == name).unwrap();
            let failure = runtime.classify(ErrorReport { code: code.into(), message: message.into() });
            assert_eq!(
                (failure.state, failure.is_permanent),
                (state, is_permanent),
                "{name}: {code}: {message}"
            );
        }
    }
}
