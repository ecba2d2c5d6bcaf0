//! Taking over a person's tmux settings: their keys, and the options that affect only a person's own view.
//!
//! Their tmux.conf is never loaded into the town's server. Its hooks and options could end an agent's pane, and a plugin
//! could restore their sessions there, or save the town's over theirs. A throw-away server loads the file instead, with
//! the commands that start programs switched off, and only what is known to be harmless is copied from it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex_lite::Regex;

use super::client;
use super::listing::HISTORY_READ;
use super::scratch::ScratchServer;
use crate::os::exec::ExecError;

/// The options that are copied. So are the colours, the styles and a person's own `@` options that the files change.
const COPIED_OPTIONS: [&str; 24] = [
    "allow-passthrough",
    "copy-command",
    "display-panes-time",
    "display-time",
    "escape-time",
    "focus-events",
    "history-limit",
    "mode-keys",
    "mouse",
    "pane-border-lines",
    "prefix",
    "prefix-timeout",
    "prefix2",
    "repeat-time",
    "set-clipboard",
    "set-titles",
    "set-titles-string",
    "status-keys",
    "status-position",
    "terminal-features",
    "terminal-overrides",
    "user-keys",
    "word-separators",
    "wrap-search",
];
/// The range within which `history-limit` is kept. A crash's last lines are read from a pane's history.
const HISTORY_LIMITS: (u32, u32) = (HISTORY_READ, 100_000);
/// The commands that are switched off while the file is loaded, each with its short name.
const SWITCHED_OFF: [(&str, &str); 4] =
    [("run-shell", "run"), ("new-session", "new"), ("new-window", "neww"), ("split-window", "splitw")];
/// The line that separates the settings before the file is loaded from those after it.
const SEPARATOR: &str = "after-loading";

/// The settings that a person's files change, as commands for the town's server.
#[derive(Debug, Default, PartialEq)]
pub struct UsersSettings {
    pub options: Vec<String>,
    pub keys: Vec<String>,
    /// What tmux had to say against the files.
    pub errors: Vec<String>,
}

/// The places where tmux looks for a person's own settings, in the order in which it loads them.
pub fn usual_files() -> Vec<PathBuf> {
    let in_config =
        std::env::var_os("XDG_CONFIG_HOME").map(|folder| Path::new(&folder).join("tmux/tmux.conf"));
    let in_home = |name| std::env::home_dir().map(|home| home.join(name));
    let mut files = Vec::from_iter(
        [in_home(".tmux.conf"), in_config, in_home(".config/tmux/tmux.conf")].into_iter().flatten(),
    );
    files.dedup();
    files
}

impl UsersSettings {
    /// Loads `files` in a throw-away server, on top of the commands in `defaults`.
    pub fn read(scratch: &ScratchServer, defaults: &str, files: &[&PathBuf]) -> UsersSettings {
        let failed = |why: String| UsersSettings { errors: vec![why], ..UsersSettings::default() };
        let output = match (!files.is_empty()).then(|| scratch.run(&loading_script(defaults, files))) {
            None => return UsersSettings::default(),
            Some(Ok(output)) => output,
            Some(Err(error @ ExecError::TimedOut(_))) => {
                return failed(format!(
                    "loading it {error}, so none of it is used; look for a slow `if-shell`"
                ));
            }
            Some(Err(error)) => return failed(format!("tmux {error}")),
        };
        let Some((before, after)) = output.stdout.split_once(SEPARATOR) else {
            return failed(format!("tmux {}", output.failure()));
        };
        // A command that was switched off fails for want of a target.
        let errors = output.stderr.lines().filter(|line| !line.ends_with("no current target"));
        // tmux prints a syntax error, with its file and line, among the results.
        let syntax_errors = after.lines().filter(|line| line.starts_with('/'));
        UsersSettings {
            errors: errors.chain(syntax_errors).map(String::from).collect(),
            ..UsersSettings::changed(before, after)
        }
    }

    /// Compares two listings of all options and keys.
    fn changed(before: &str, after: &str) -> UsersSettings {
        let (keys_before, keys_after) = (bindings(before), bindings(after));
        let unchanged = BTreeSet::from_iter(before.lines());
        let unbound = keys_before.keys().filter(|key| !keys_after.contains_key(*key));
        let bound = keys_after.iter().filter(|(key, binding)| keys_before.get(*key) != Some(binding));
        // A key that reloads the file would load all of it into the town's server.
        let bound = bound.map(|(_, binding)| binding.clone()).filter(|binding| {
            !binding.split([' ', '"', '\'']).any(|word| word == "source-file" || word == "source")
        });
        UsersSettings {
            options: after
                .lines()
                .filter_map(|line| copied_option(line, !unchanged.contains(line)))
                .collect(),
            keys: unbound.map(|key| format!("unbind-key -q {key}")).chain(bound).collect(),
            errors: Vec::new(),
        }
    }
}

/// The script for the throw-away server. tmux parses all of it before the first command runs, so nothing in the files
/// can change what its last lines do.
fn loading_script(defaults: &str, files: &[&PathBuf]) -> String {
    let names = SWITCHED_OFF.iter().flat_map(|(name, short)| [(name, name), (short, name)]);
    let aliases = names.enumerate().map(|(index, (alias, name))| {
        format!("set-option -s command-alias[{}] '{alias}={} --'\n", 900 + index, stand_in_for(name))
    });
    let load = |file: &&PathBuf| format!("source-file {}\n", client::quote(&glob_escaped(file)));
    let list = "show-options -s\nshow-options -g\nshow-options -gw\nlist-keys";
    format!(
        "{defaults}\n{list}\ndisplay-message -p {SEPARATOR}\n{}{}{list}\n",
        String::from_iter(aliases),
        String::from_iter(files.iter().map(load)),
    )
}

/// A command that takes any arguments and does nothing, and that shows in a key's binding which one it has replaced.
fn stand_in_for(command: &str) -> String {
    format!("send-keys -t gt-skips-{command}")
}

/// Escapes a path for `source-file`, which takes a glob.
fn glob_escaped(path: &Path) -> String {
    ["\\", "*", "?", "["]
        .iter()
        .fold(path.to_string_lossy().into(), |path: String, it| path.replace(it, &format!("\\{it}")))
}

/// Turns a line of `show-options` into the command that sets the option, if that option is copied.
fn copied_option(line: &str, is_changed: bool) -> Option<String> {
    let (indexed_name, value) = line.split_once(' ')?;
    let name = indexed_name.split('[').next()?;
    let is_look =
        ["-style", "-colour", "-bg", "-fg"].iter().any(|end| name.ends_with(end)) || name.starts_with('@');
    let value = match name {
        "history-limit" => value.parse::<u32>().ok()?.clamp(HISTORY_LIMITS.0, HISTORY_LIMITS.1).to_string(),
        _ if (is_look && is_changed) || COPIED_OPTIONS.contains(&name) => value.into(),
        _ => return None,
    };
    Some(format!("set-option -gq {indexed_name} {value}"))
}

/// The `bind-key` commands in a listing, each by its table and key, written as `-T TABLE KEY`.
pub fn bindings(listing: &str) -> BTreeMap<String, String> {
    static BINDING: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"^bind-key +(-r )? *-T +(\S+) +(\S+) +(.+)$").ok());
    let parse = |line| {
        let found = BINDING.as_ref()?.captures(line)?;
        let key = format!("-T {} {}", &found[2], &found[3]);
        let restore = |command: String, (name, _): &(&str, &str)| command.replace(&stand_in_for(name), name);
        let command = SWITCHED_OFF.iter().fold(found[4].into(), restore);
        Some((key.clone(), format!("bind-key {}{key} {command}", found.get(1).map_or("", |it| it.as_str()))))
    };
    listing.lines().filter_map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_harmless_options_and_changed_keys_are_copied() {
        let before = "cursor-colour none\nbind-key    -T prefix C-b  send-prefix\nbind-key    -T prefix d    detach-client\n";
        let after = "cursor-colour none\nprefix C-a\nhistory-limit 0\ndestroy-unattached on\nexit-unattached on\nremain-on-exit off\n\
                     terminal-overrides[0] *:Tc\nuser-keys\nstatus-style \"bg=#333333\"\n\
                     bind-key    -T prefix  d      detach-client\n\
                     bind-key -r -T prefix  \\\"   send-keys -t gt-skips-split-window -h\n\
                     bind-key    -T prefix  r      source-file /home/u/.tmux.conf\n";
        let UsersSettings { options, keys, .. } = UsersSettings::changed(before, after);
        let copied =
            ["prefix C-a", "history-limit 2000", "terminal-overrides[0] *:Tc", "status-style \"bg=#333333\""];
        assert_eq!(options, copied.map(|option| format!("set-option -gq {option}")));
        assert_eq!(keys, ["unbind-key -q -T prefix C-b", "bind-key -r -T prefix \\\" split-window -h"]);
    }
}
