//! The prompts: embedded, unless the town has a file of the same name.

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
    /// An override that cannot be read must not leave a model with no role. The patrol reports it.
    pub fn prompt(&self, name: &str) -> String {
        let embedded = || EMBEDDED.iter().find(|(known, _)| *known == name).map(|(_, text)| text.to_string());
        self.own_prompt(name).ok().flatten().or_else(embedded).unwrap_or_default()
    }

    pub fn check_prompts(&self) -> Result<()> {
        EMBEDDED.iter().try_for_each(|(name, _)| self.own_prompt(name).map(drop))
    }

    fn own_prompt(&self, name: &str) -> Result<Option<String>> {
        let path = self.root().join("prompts").join(format!("{name}.md"));
        text_file::read_if_present(&path).with_context(|| format!("cannot read {}", path.display()))
    }
}
