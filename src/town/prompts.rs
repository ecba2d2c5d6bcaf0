//! The prompts for models. Each is built into the binary, and a file of the same name in the town overrides it.

use anyhow::{Context, Result};

use super::{Town, text_file};

const EMBEDDED: [(&str, &str); 12] = [
    ("agent", include_str!("../../prompts/agent.md")),
    ("boot", include_str!("../../prompts/boot.md")),
    ("deacon", include_str!("../../prompts/deacon.md")),
    ("fleet-judge", include_str!("../../prompts/fleet-judge.md")),
    ("refinery", include_str!("../../prompts/refinery.md")),
    ("witness", include_str!("../../prompts/witness.md")),
    ("worker", include_str!("../../prompts/worker.md")),
    ("worker-address", include_str!("../../prompts/worker-address.md")),
    ("worker-fix", include_str!("../../prompts/worker-fix.md")),
    ("worker-implement", include_str!("../../prompts/worker-implement.md")),
    ("worker-resolve", include_str!("../../prompts/worker-resolve.md")),
    ("worker-review", include_str!("../../prompts/worker-review.md")),
];

impl Town {
    /// The text of the prompt `name`. If the town's override cannot be read, the built-in text is used, so that no
    /// model is left without a role. The patrol reports that problem.
    pub fn prompt(&self, name: &str) -> String {
        let embedded = || EMBEDDED.iter().find(|(known, _)| *known == name).map(|(_, text)| text.to_string());
        self.prompt_override(name).ok().flatten().or_else(embedded).unwrap_or_default()
    }

    /// Fails if any of the town's overrides cannot be read.
    pub fn check_prompts(&self) -> Result<()> {
        EMBEDDED.iter().try_for_each(|(name, _)| self.prompt_override(name).map(drop))
    }

    /// The town's override of a prompt, if it has one.
    fn prompt_override(&self, name: &str) -> Result<Option<String>> {
        let path = self.root().join("prompts").join(format!("{name}.md"));
        text_file::read_if_present(&path).with_context(|| format!("cannot read {}", path.display()))
    }
}
