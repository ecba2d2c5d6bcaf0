//! The result of one check on a worker.

use super::machine::WorkerEvent;
use super::work::Wait;

/// The result of polling a worker once.
pub enum Progress {
    /// Something has happened that changes the worker's status.
    Event(WorkerEvent),
    /// The worker stays in its status. The value says what it is waiting for, if there is a reason to show.
    Wait(Option<Wait>),
}
