//! `gt inspect --save`, which writes the files that someone needs in order to reproduce a wrong verdict.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use chrono::Local;
use serde_json::Value;

use crate::agent::model::conversation::Conversation;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::{disk, logfile};
use crate::runtime::Runtime;
use crate::text;
use crate::town::text_file;

/// How many of the last lines of a transcript or a log are saved.
const LINES_SAVED: usize = 200;

/// Writes the report to `folder`, or to one that is named after the agent. Returns the folder, which must be new.
pub fn write_report(
    context: &Context,
    agent: &AgentSnapshot,
    conversation: &Conversation,
    report: &Value,
    folder: Option<&Path>,
) -> Result<PathBuf> {
    let name =
        || format!("gt-report-{}-{}", agent.address.replace('/', "-"), Local::now().format("%Y%m%d-%H%M%S"));
    let folder = folder.map_or_else(|| name().into(), Path::to_path_buf);
    let mut files = vec![("inspect.json", format!("{report:#}\n"))];
    let cli = agent.as_cli_snapshot();
    if let Some(cli) = cli {
        files.extend(cli_files(context, cli)?);
    }
    let transcript = cli.and_then(CliSnapshot::transcript).or(conversation.transcript.as_ref());
    let transcript = transcript.and_then(|path| logfile::tail(path, 0).ok());
    files.extend(transcript.map(|content| ("transcript.jsonl", last_lines(&content))));
    if let Some(run) = agent.record.latest_run().filter(|_| cli.is_none_or(|cli| cli.capture.is_none())) {
        files.extend(output::printed(context, run).ok().map(|printed| ("output.txt", last_lines(&printed))));
    }
    files.push(("README.txt", readme(agent)));

    let created = std::fs::DirBuilder::new().mode(0o700).create(&folder);
    created.with_context(|| format!("cannot create the new folder {}", folder.display()))?;
    for (name, content) in files {
        let path = folder.join(name);
        disk::write_by_rename(&path, content.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(folder)
}

/// Returns the name and the content of each file about an agent CLI.
fn cli_files(context: &Context, cli: &CliSnapshot) -> Result<Vec<(&'static str, String)>> {
    let subject = &cli.subject;
    let files = [
        ("screen.ansi", cli.capture.as_ref().map(|capture| capture.cells.clone())),
        ("turns.json", Some(serde_json::to_string_pretty(&cli.activity)?)),
        ("status.json", subject.reader.status_file.as_ref().and_then(|path| text_file::read(path).ok())),
        (
            "runtime.toml",
            Runtime::source(Some(&context.town), &subject.runtime.name).ok().map(|(source, _)| source),
        ),
    ];
    Ok(files.into_iter().filter_map(|(name, content)| Some((name, content?))).collect())
}

/// Says what was inspected, and how to read the saved screen again.
fn readme(agent: &AgentSnapshot) -> String {
    let system =
        format!("gt {} on {} {}", env!("CARGO_PKG_VERSION"), std::env::consts::OS, std::env::consts::ARCH);
    let mut readme = format!("{system} found that {} {}.\n", agent.address, agent.state().as_predicate());
    readme += "Please add what the agent was really doing, and the version of its CLI.\n";
    if let Some((cli, capture)) = agent.as_cli_snapshot().and_then(|cli| Some((cli, cli.capture.as_ref()?))) {
        let cursor = capture.cursor.map(|(column, row)| format!("--cursor={column},{row}"));
        let options =
            [format!("--runtime={}", cli.subject.runtime.name), format!("--title={}", capture.title)];
        let options = shlex::try_join(options.iter().chain(&cursor).map(String::as_str)).unwrap_or_default();
        readme += &format!(
            "This command reads the saved screen again:\n\ngt inspect --screen screen.ansi {options}\n"
        );
    }
    text::printable(&readme)
}

fn last_lines(content: &str) -> String {
    text::last_lines(content, LINES_SAVED).join("\n") + "\n"
}
