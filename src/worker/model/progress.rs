//! The result of one check on a worker.

use super::machine::WorkerEvent;
use super::work::Wait;

/// What came of one look at a worker.
pub enum Progress {
    Event(WorkerEvent),
    Wait(Option<Wait>),
}
