//! The clones, worktrees and commits that workers use.

pub mod clone;
pub mod commit;
pub mod content;
pub mod doubtful_files;
pub mod history;
pub mod status;
pub mod transfer;
pub mod worktree;
