//! Text with `{name}` placeholders, from a runtime's file. Text that has been filled in is never searched for more
//! placeholders. This module does no I/O.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use regex_lite::{Captures, Regex};
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};

const NAMES: [&str; 16] = [
    "args",
    "flags",
    "prompt",
    "session",
    "gt",
    "own",
    "dir",
    "home",
    "path",
    "pid",
    "allow",
    "hooks",
    "transcript",
    "subagent",
    "value",
    "url",
];
/// The placeholders that stand for a list. A word or line that contains one is repeated for each item.
const LISTS: [&str; 3] = ["args", "flags", "allow"];

static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{([a-z]+)(?::([a-z][a-z0-9]*))?\}").expect("the tests compile it"));

/// Text whose placeholders have all been checked to be known ones.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Template(String);

/// The values to fill in for the placeholders, by name.
#[derive(Clone, Default)]
pub struct Values(BTreeMap<&'static str, Vec<String>>);

impl Values {
    /// Sets the value of the placeholder `name`.
    pub fn with(self, name: &'static str, value: impl Into<String>) -> Values {
        self.with_all(name, [value.into()])
    }

    /// Sets the placeholder `name` to a list of items. If there are none, any word that uses it is left out.
    pub fn with_all(mut self, name: &'static str, items: impl IntoIterator<Item = String>) -> Values {
        self.0.insert(name, items.into_iter().collect());
        self
    }

    fn items(&self, name: &str) -> &[String] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Template, String> {
        for found in PLACEHOLDER.captures_iter(&text) {
            match (&found[1], found.get(2).map(|form| form.as_str())) {
                (name, _) if !NAMES.contains(&name) => {
                    return Err(format!(
                        "unknown placeholder {}; the known ones are {}",
                        &found[0],
                        NAMES.join(", ")
                    ));
                }
                (_, None | Some("json" | "words" | "sha256")) | ("hooks", Some("codex")) => {}
                (_, Some(_)) => {
                    return Err(format!("unknown form in {}; use :json, :words or :sha256", &found[0]));
                }
            }
        }
        if text.contains('\0') { Err("this cannot hold a NUL character".into()) } else { Ok(Template(text)) }
    }
}

impl Template {
    /// Returns true if the template contains the placeholder `name`.
    pub fn uses(&self, name: &str) -> bool {
        PLACEHOLDER.captures_iter(&self.0).any(|found| &found[1] == name)
    }

    /// Returns true if the template is a path that stays inside the folder that the placeholder `name` stands for.
    pub fn is_below(&self, name: &str) -> bool {
        let rest = self.0.strip_prefix(&format!("{{{name}}}/"));
        rest.is_some_and(|rest| !rest.contains("..") && !rest.contains('{'))
    }

    /// Fills in the template as text. A line whose placeholder has no value is left out.
    pub fn text(&self, values: &Values) -> String {
        self.0.split('\n').flat_map(|line| expand(line, values)).collect::<Vec<_>>().join("\n")
    }
}

/// Fills in the templates as the words of a command line. A word whose placeholder has no value is left out, and so is
/// a final `--`.
pub fn words(templates: &[Template], values: &Values) -> Vec<String> {
    let mut words: Vec<String> = templates.iter().flat_map(|word| expand(&word.0, values)).collect();
    words.pop_if(|last| last == "--");
    words
}

/// Fills in one word or line. Returns one copy for each item of its list, or none if a value is missing.
fn expand(text: &str, values: &Values) -> Vec<String> {
    let key = |found: &Captures| {
        if &found[0] == "{hooks:codex}" { "hooks:codex".into() } else { found[1].to_owned() }
    };
    let names: Vec<String> = PLACEHOLDER.captures_iter(text).map(|found| key(&found)).collect();
    if names.iter().any(|name| values.items(name).is_empty()) {
        return Vec::new();
    }
    let list = names.iter().find(|name| LISTS.contains(&name.as_str()));
    let copy = |index: usize| {
        let fill = |found: &Captures| {
            let name = key(found);
            let value = &values.items(&name)[if Some(&name) == list { index } else { 0 }];
            match found.get(2).map(|form| form.as_str()) {
                Some("json") => json!(value).to_string(),
                Some("words") => json!(value.split(' ').collect::<Vec<_>>()).to_string(),
                Some("sha256") => crate::text::hex(&Sha256::digest(value)),
                Some(_) | None => value.clone(),
            }
        };
        PLACEHOLDER.replace_all(text, fill).into_owned()
    };
    (0..list.map_or(1, |list| values.items(list).len())).map(copy).collect()
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(templates: &[&str], values: &Values) -> Vec<String> {
        words(
            &Vec::from_iter(templates.iter().map(|text| Template::try_from(text.to_string()).unwrap())),
            values,
        )
    }

    #[test]
    fn a_list_repeats_its_word_and_a_missing_value_drops_it() {
        let values = Values::default().with_all("allow", ["gt mail".into(), "gt done".into()]);
        assert_eq!(
            filled(&["{args}", "-a={allow:words}", "--", "{prompt}"], &values),
            [r#"-a=["gt","mail"]"#, r#"-a=["gt","done"]"#]
        );
    }

    #[test]
    fn a_placeholder_inside_a_value_is_not_filled_in() {
        let values = Values::default().with("prompt", "{dir} $1\n").with("dir", "/a \"b\"");
        assert_eq!(filled(&["{prompt}", "x={{dir:json}=1}"], &values), ["{dir} $1\n", r#"x={"/a \"b\""=1}"#]);
    }
}
