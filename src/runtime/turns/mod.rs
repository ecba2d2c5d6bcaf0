//! What an agent CLI reports about its turns, and the rules of a runtime's file that say how to read it. This module
//! does no I/O.

pub mod entries;
pub mod event;
pub mod failures;
pub mod tool_call;
pub mod tool_result;
pub mod whole_pattern;
