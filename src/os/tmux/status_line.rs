//! The status line of the town's server, and the keys that it names.

use tmux_interface::{DisplayMessage, ListKeys, SwitchClient};

use super::{Pane, Tmux, TmuxError, client, users_settings};

/// The key that, after the prefix, goes to the next agent that needs a person.
const NEXT_KEY: &str = "g";

/// What a person presses, such as `C-b d`.
pub struct ViewerKeys {
    /// The keys that go to the next agent that needs a person.
    pub next: String,
    /// The keys that detach. `None` if a person's settings leave none.
    pub leave: Option<String>,
}

impl ViewerKeys {
    /// Finds the keys in the output of `display-message -p '#{prefix} #{prefix2}'` and `list-keys`.
    fn parse(listing: &str) -> ViewerKeys {
        let mut prefixes = listing.lines().next().unwrap_or_default().split(' ');
        let prefix = prefixes.find(|key| *key != "None").unwrap_or_default();
        let bindings = users_settings::bindings(listing);
        let detaching = bindings.iter().filter(|(_, binding)| binding.ends_with(" detach-client"));
        let mut leaving =
            detaching.filter_map(|(key, _)| match key.strip_prefix("-T ")?.split_once(' ')? {
                ("prefix", key) => Some(format!("{prefix} {}", key.strip_prefix('\\').unwrap_or(key))),
                ("root", key) => Some(key.into()),
                _ => None,
            });
        ViewerKeys { next: format!("{prefix} {NEXT_KEY}"), leave: leaving.next() }
    }
}

impl Tmux {
    /// Sets up the status line, and makes sure that the keys which it names exist. `gt` is the start of a command line
    /// that runs `gt` on the town. It is kept in `@gt`, since tmux would read a `#`, a `%` or a bracket in a path as part
    /// of a format.
    pub fn show_status_line(&self, gt: &[String]) -> Result<(), TmuxError> {
        let for_shell = Vec::from_iter(gt.iter().map(|word| client::quote(word))).join(" ");
        let gt = client::quote(&for_shell);
        self.source(&format!(
            "set-option -g @gt {gt}
set-option -g status on
set-option -g status-interval 3
set-option -g status-left ' #{{session_name}} '
set-option -g status-left-length 40
set-option -g status-right '#(#{{@gt}} tmux status-line #{{client_width}} #{{q:session_name}})'
set-option -g status-right-length 500
set-option -gw window-status-format '#{{window_index}}'
set-option -gw window-status-current-format '#{{?#{{==:#{{session_windows}},1}},,[#{{window_index}}]}}'
if-shell -F '#{{==:#{{prefix}} #{{prefix2}},None None}}' 'set-option -g prefix2 C-b'
bind-key {NEXT_KEY} run-shell -b '#{{@gt}} tmux next #{{q:client_name}} #{{q:session_name}} > /dev/null 2>&1 || true'"
        ))?;
        if self.viewer_keys()?.leave.is_some() { Ok(()) } else { self.source("bind-key d detach-client") }
    }

    /// Reads which keys a person has now.
    pub fn viewer_keys(&self) -> Result<ViewerKeys, TmuxError> {
        let prefixes = DisplayMessage::new().print().message("#{prefix} #{prefix2}").build();
        Ok(ViewerKeys::parse(&self.call([prefixes, ListKeys::new().build()])?))
    }

    /// Shows `pane` on the terminal of the attached `client`.
    pub fn switch_client(&self, client: &str, pane: &Pane) -> Result<(), TmuxError> {
        let switch = SwitchClient::new().not_update_env().target_client(client).target_session(&pane.id);
        self.call([switch.build()]).map(drop)
    }

    /// Shows `text` for a moment in the status line of the attached `client`.
    pub fn tell_client(&self, client: &str, text: &str) -> Result<(), TmuxError> {
        // tmux 3.2 takes `-c` for a flag without a value, so the client is named in place of a pane.
        self.call([client::notice(DisplayMessage::new().target_pane(client), text)]).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_that_are_named_are_those_that_are_bound() {
        let cases = [
            ("C-b None", "-T prefix d detach-client", ("C-b g", Some("C-b d"))),
            ("None C-a", "-T prefix D detach-client", ("C-a g", Some("C-a D"))),
            ("C-a None", "-T root M-q detach-client", ("C-a g", Some("M-q"))),
            ("C-b None", "-T prefix d split-window", ("C-b g", None)),
        ];
        for (prefixes, binding, expected) in cases {
            let keys = ViewerKeys::parse(&format!("{prefixes}\nbind-key    {binding}\n"));
            assert_eq!((keys.next.as_str(), keys.leave.as_deref()), expected);
        }
    }
}
