//! The clones, worktrees and commits that workers use.

pub mod agent_worktree;
pub mod bundle;
pub mod clone;
pub mod commit;
pub mod content;
pub mod copied_files;
pub mod doubtful_files;
pub mod history;
pub mod lfs;
pub mod linear;
pub mod remote_failure;
pub mod signing;
pub mod stale_locks;
pub mod status;
pub mod transfer;
pub mod worktree;
