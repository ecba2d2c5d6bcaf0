//! Changing town.toml without disturbing its comments or layout.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, value};

use super::repo_address::RepoAddress;
use super::{AdoptedPane, Config, check};
use crate::os::disk;
use crate::town::Town;

/// The settings of an agent that is to be added. Each field becomes the key of the same name.
#[derive(Default)]
pub struct NewAgent {
    pub runtime: Option<String>,
    pub dir: Option<String>,
    pub prompt: Option<String>,
    pub command: Vec<String>,
    pub args: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub path: Option<String>,
    pub trust_folder: bool,
    pub adopt: Option<AdoptedPane>,
}

/// Adds an `[agents.NAME]` table to town.toml. `prepare` gets the new config once that is known to be valid, and before
/// the daemon can see it. Nothing is added if it fails.
pub fn add_agent(
    town: &Town,
    name: &str,
    agent: NewAgent,
    prepare: impl FnOnce(&Config) -> Result<()>,
) -> Result<()> {
    anyhow::ensure!(
        !town.is_host(),
        "this folder is a fleet's host, which runs only workers; add the agent to a town"
    );
    check::check_name(name).map_err(anyhow::Error::msg)?;
    let mut table = Table::new();
    if !agent.command.is_empty() {
        table["command"] = value(Array::from_iter(agent.command));
    }
    for (key, text) in [("runtime", agent.runtime), ("dir", agent.dir), ("prompt", agent.prompt)] {
        if let Some(text) = text {
            table[key] = value(text);
        }
    }
    if !agent.args.is_empty() {
        table["args"] = value(Array::from_iter(agent.args));
    }
    if agent.trust_folder {
        table["trust_folder"] = value(true);
    }
    if !agent.env.is_empty() {
        table["env"] = value(InlineTable::from_iter(agent.env));
    }
    if let Some(path) = agent.path {
        table["path"] = value(path);
    }
    if let Some(AdoptedPane { socket, pane }) = agent.adopt {
        table["adopt"] = value(InlineTable::from_iter([("socket", socket), ("pane", pane)]));
    }
    let change = |document: &mut DocumentMut| {
        // Adopting again moves the agent to another pane, and keeps its other settings.
        let existing =
            document.get_mut("agents").and_then(|agents| agents.as_table_like_mut()?.get_mut(name));
        if let Some(existing) = existing.filter(|it| it.get("adopt").is_some() && table.contains_key("adopt"))
        {
            table.iter().for_each(|(key, item)| existing[key] = item.clone());
            return Ok(());
        }
        append(document, ("agents", "an agent"), name, table)
    };
    edit_and_prepare(town, change, prepare)
}

/// The settings of a rig that is to be added.
#[derive(Default)]
pub struct NewRig {
    pub repo: String,
    pub base: Option<String>,
    pub api_url: Option<String>,
    pub path: Option<String>,
    pub label: Option<String>,
    /// The runtime of the rig's workers.
    pub runtime: Option<String>,
}

impl NewRig {
    /// Starts a rig's settings from `owner/name` or a repository's URL. A host other than GitHub's own is refused
    /// unless `api_url` is given, because it would be sent the token.
    pub fn from_address(given: &str, api_url: Option<String>) -> Result<NewRig> {
        let RepoAddress { host, repo } = RepoAddress::of(given);
        let api_url = match host.as_deref() {
            _ if api_url.is_some() => api_url,
            None | Some("github.com" | "ssh.github.com") => None,
            Some(host) if host.ends_with(".ghe.com") => Some(format!("https://api.{host}")),
            Some(host) => bail!(
                "{host} is not github.com, and would be sent your token; if it is your GitHub Enterprise Server, \
                 add --api-url https://{host}/api/v3, and otherwise name the repository as OWNER/NAME"
            ),
        };
        Ok(NewRig { repo, api_url, ..NewRig::default() })
    }
}

/// Adds a `[rigs.NAME]` table to town.toml.
pub fn add_rig(town: &Town, name: &str, rig: NewRig) -> Result<()> {
    check::check_name(name).map_err(anyhow::Error::msg)?;
    check::check_repository(&rig.repo).map_err(anyhow::Error::msg)?;
    let keys = [
        ("repo", Some(rig.repo)),
        ("base", rig.base),
        ("api_url", rig.api_url),
        ("path", rig.path),
        ("label", rig.label),
    ];
    let mut table = Table::from_iter(keys.into_iter().filter_map(|(key, text)| Some((key, value(text?)))));
    if let Some(runtime) = rig.runtime {
        let mut worker = Table::from_iter([("runtime", value(runtime))]);
        worker.set_position(Some(isize::MAX));
        table["worker"] = Item::Table(worker);
    }
    edit(town, |document| append(document, ("rigs", "a rig"), name, table))
}

/// Adds `table` as `[GROUP.NAME]` at the end of the document. `noun` describes it in the error for a duplicate name.
fn append(
    document: &mut DocumentMut,
    (group, noun): (&str, &str),
    name: &str,
    mut table: Table,
) -> Result<()> {
    // Comments at the end of the file belong above the new table, not below it.
    let trailing = document.trailing().as_str().unwrap_or_default().to_owned();
    let members = document.entry(group).or_insert_with(|| {
        let mut members = Table::new();
        members.set_implicit(true);
        Item::Table(members)
    });
    if members.get(name).is_some() {
        bail!("there is already {noun} named {name}; remove it first, or edit town.toml");
    }
    match members {
        Item::Table(members) => {
            table.decor_mut().set_prefix(format!("{trailing}\n"));
            table.set_position(Some(isize::MAX));
            members.insert(name, Item::Table(table));
            document.set_trailing("");
        }
        inline => inline[name] = value(table.into_inline_table()),
    }
    Ok(())
}

/// Removes an `[agents.NAME]` table from town.toml.
pub fn remove_agent(town: &Town, name: &str) -> Result<()> {
    edit(town, |document| {
        let agents = document.get_mut("agents").and_then(Item::as_table_like_mut);
        let removed = agents.and_then(|agents| agents.remove(name));
        let removed = removed.with_context(|| format!("town.toml has no [agents.{name}] table"))?;
        if let Some(table) = removed.as_table() {
            keep_comments_above(table, document);
        }
        Ok(())
    })
}

/// Puts the comments above a removed table back into the document. toml_edit attaches comments to the table below them,
/// but they may be about anything.
fn keep_comments_above(removed: &Table, document: &mut DocumentMut) {
    let prefix =
        |table: &Table| table.decor().prefix().and_then(|raw| raw.as_str()).unwrap_or_default().to_owned();
    let comments = prefix(removed);
    if comments.trim().is_empty() {
        return;
    }
    let comments = format!("{}\n", comments.trim_end());
    let mut positions = Vec::new();
    visit_tables(document, &mut |table| positions.extend(table.position().filter(|_| !table.is_implicit())));
    match positions.into_iter().filter(|position| Some(*position) > removed.position()).min() {
        Some(next) => visit_tables(document, &mut |table| {
            if table.position() == Some(next) {
                let joined = format!("{comments}{}", prefix(table));
                table.decor_mut().set_prefix(joined);
            }
        }),
        None => {
            let joined = format!("{comments}{}", document.trailing().as_str().unwrap_or_default());
            document.set_trailing(joined);
        }
    }
}

fn visit_tables(table: &mut Table, visit: &mut dyn FnMut(&mut Table)) {
    for inner in table.iter_mut().filter_map(|(_, item)| item.as_table_mut()) {
        visit(inner);
        visit_tables(inner, visit);
    }
}

/// Applies `change` to town.toml under a lock, and writes the result only if it is valid.
fn edit(town: &Town, change: impl FnOnce(&mut DocumentMut) -> Result<()>) -> Result<()> {
    edit_and_prepare(town, change, |_| Ok(()))
}

/// Like `edit`, but calls `prepare` with the result just before writing it.
fn edit_and_prepare(
    town: &Town,
    change: impl FnOnce(&mut DocumentMut) -> Result<()>,
    prepare: impl FnOnce(&Config) -> Result<()>,
) -> Result<()> {
    let _lock = town.lock("town.toml")?;
    let before = Config::read(town)?.source;
    let mut document: DocumentMut = before.replace("\r\n", "\n").parse()?;
    change(&mut document)?;
    let line_end = if before.contains("\r\n") { "\r\n" } else { "\n" };
    let after = document.to_string().replace('\n', line_end);
    let after = Config::parse(after, &town.config_file(), &town.runtime_names())
        .context("nothing was changed, as the result would be invalid")?;
    prepare(&after)?;
    // Write through a symbolic link, so that a config that is kept in a dotfiles repository stays there.
    let path = town.config_file().canonicalize()?;
    disk::write_durably(&path, after.source.as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repository_is_found_in_each_kind_of_address() {
        let cases = [
            ("o/shop", None),
            ("github.com/o/shop", None),
            ("https://x:secret@github.com/o/shop/", None),
            ("git@github.com:o/shop.git", None),
            ("https://octo.ghe.com/o/shop", Some("https://api.octo.ghe.com")),
            ("ssh://git@ssh.github.com:443/o/shop.git", None),
        ];
        for (given, api_url) in cases {
            let rig = NewRig::from_address(given, None).unwrap();
            assert_eq!((rig.repo.as_str(), rig.api_url.as_deref()), ("o/shop", api_url), "{given}");
        }
    }
}
