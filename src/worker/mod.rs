//! Workers: each takes one labelled issue to a merged pull request, or reports why it could not.

pub mod git;
#[cfg(test)]
mod git_tests;
pub mod manual;
pub mod model;
pub mod patrol;
pub mod step;
pub mod stuck;
