//! Giving a new agent a conversation that a person began without `gt`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};

use super::resume;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::definition::Definition;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::status_file;
use crate::agent::observe::turns::locate;
use crate::context::Context;
use crate::os::process_list::{self, ProcessInfo};
use crate::runtime::Runtime;
use crate::runtime::screen::pattern::finds;
use crate::runtime::template::Values;

/// A conversation that an agent CLI has saved.
pub struct SavedConversation {
    runtime: Runtime,
    id: String,
    transcript: PathBuf,
}

impl SavedConversation {
    /// Finds the conversation `id` among those of this shell's CLI. Fails unless it exists and nothing has it open.
    pub fn find(context: &Context, runtime: &str, id: &str) -> Result<SavedConversation> {
        let runtime = Runtime::load(Some(&context.town), runtime)?;
        let name = &runtime.name;
        resume::check_resumes_by_id(context, &runtime)?;
        let conversations = context.store.all::<Conversation>()?;
        if let Some((owner, _)) = conversations.iter().find(|(_, it)| it.id.as_deref() == Some(id)) {
            ensure!(!context.config.agents.contains_key(owner), "that is the conversation of {owner}");
        }
        ensure!(
            runtime.transcript.file.is_some() || runtime.transcript.candidates.is_some(),
            "gt cannot find a conversation of {name} that it did not begin itself"
        );
        let home = runtime.home_for(&Default::default());
        let transcript = locate::by_id(&runtime, home.as_deref(), id).with_context(|| {
            format!(
                "{name} has no conversation {id:?}; give the whole id, which {name} prints when you quit it"
            )
        })?;
        for agent in Observer::new(context).all_with_screens()? {
            let open = agent.as_cli_snapshot().and_then(|cli| cli.subject.reader.transcript());
            ensure!(open.as_ref() != Some(&transcript), "{} has that conversation open", agent.address);
        }
        let folder = locate::folder_of(&runtime, &transcript);
        let last_written = transcript.metadata()?.modified()?.elapsed().unwrap_or_default();
        // Most CLIs do not say which conversation they have open, so any that may have written to this one counts.
        let may_have_written = |process: &ProcessInfo| {
            let is_server = finds(&runtime.shared_processes, &process.words().join(" "));
            (process.mark.is_none() && !is_server && process.age() >= last_written)
                && folder.as_ref().is_some_and(|folder| process.works_in(folder))
        };
        let has_it_open = |process: &&ProcessInfo| {
            let values =
                Values::default().with_all("home", home.clone()).with("pid", process.pid.to_string());
            let status = runtime
                .status
                .as_ref()
                .and_then(|it| status_file::read(it.file.text(&values).as_ref(), it, 0));
            match status.and_then(|status| status.session) {
                Some(session) => session == id,
                None => process.words().iter().any(|word| word.ends_with(id)) || may_have_written(process),
            }
        };
        if let Some(process) =
            process_list::list_all()?.iter().filter(|it| it.runs(&runtime.program)).find(has_it_open)
        {
            bail!(
                "that conversation may be open in another {name} (pid {}); quit that one, or watch it with `gt agent adopt`",
                process.pid
            );
        }
        Ok(SavedConversation { runtime, id: id.into(), transcript })
    }

    /// The folder in which the conversation took place, if its transcript names it.
    pub fn folder(&self) -> Option<PathBuf> {
        locate::folder_of(&self.runtime, &self.transcript)
    }

    /// Fails if the conversation took place in a folder other than `dir`, where the CLI may not find it.
    pub fn check_is_of(&self, dir: &Path) -> Result<()> {
        let resolved = |dir: &Path| dir.canonicalize().unwrap_or(dir.into());
        let (is_same, there) = match self.folder() {
            Some(folder) => (resolved(&folder) == resolved(dir), folder.display().to_string()),
            None => (
                locate::is_of_folder(&self.runtime, &self.transcript, &resolved(dir)),
                "another folder".into(),
            ),
        };
        ensure!(
            is_same,
            "that conversation took place in {there}, and not in {}; name its folder with --dir",
            dir.display()
        );
        Ok(())
    }

    /// Stores the conversation as the one that the agent at `address` resumes when it starts.
    pub fn give_to(&self, context: &Context, address: &str, definition: &Definition) -> Result<()> {
        let cli = definition.driven().context("a plain command has no conversation")?;
        let mut conversation =
            resume::finished_conversation(definition, cli, &self.id, Some(self.transcript.clone()));
        ensure!(conversation.id.is_some(), "{:?} is not the id of a conversation", self.id);
        conversation.is_owed_prompt = cli.prompt.is_some();
        conversation.is_taken_over = true;
        context.store.durably(|| context.store.put(address, &conversation))
    }
}
