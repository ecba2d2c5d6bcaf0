//! A rig's refinery, which repairs a red base as a pull request for a person.
//!
//! `patrol` begins a *repair* when the base turns red, and mails the refinery a `brief`. The refinery edits its
//! `worktree` and makes a `proposal`. The patrol then pushes it and follows its `pull` request. Nothing here merges.

mod brief;
pub mod patrol;
pub mod proposal;
mod pull;
mod silence;
pub mod state;
mod wake;
pub mod worktree;
