//! The board's live updates, as server-sent events. One thread reads the town's state for all browsers, and only while
//! at least one is connected.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::extract::State;
use axum::response::sse::{Event, Sse};
use futures_util::Stream;
use serde_json::{Map, Value};
use tokio::sync::watch;

use super::parts::{self, Parts};
use super::remote;
use super::state::Shared;
use crate::town::Town;

/// The shortest pause between two reads of the town.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// The pause after a read, as a multiple of the time that the read took. With hundreds of agents a read is slow, and
/// the board must leave the machine to them.
const PAUSE_FACTOR: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const WORK_READ_EVERY: Duration = Duration::from_secs(30);
const TASKS_READ_EVERY: Duration = Duration::from_secs(3);
const HOSTS_ASKED_EVERY: Duration = Duration::from_secs(1);
/// The longest time without an event. The page treats a long silence as a lost connection.
const PING_EVERY: Duration = Duration::from_secs(2);

/// The handle to the thread that reads the town's state.
pub struct Feed {
    /// The result of the last read. Each connected browser subscribes to it.
    latest: watch::Sender<Arc<Parts>>,
    /// The channel that wakes the thread for an immediate read.
    wake_sender: SyncSender<()>,
}

impl Feed {
    pub fn start(town: Town) -> Feed {
        let latest = watch::Sender::default();
        let (wake_sender, wakes) = sync_channel(1);
        let published = latest.clone();
        std::thread::spawn(move || publish_updates(&town, &published, &wakes));
        Feed { latest, wake_sender }
    }

    /// Asks for the town to be read again now.
    pub fn refresh(&self) {
        let _ = self.wake_sender.try_send(());
    }
}

/// Parts of the page that are slow to read, because they come from git or from other machines. They are read less often,
/// and on their own thread.
struct SlowParts {
    read: fn(&Town) -> Result<Parts>,
    read_every: Duration,
    latest: Parts,
    read_at: Option<Instant>,
    reader: Option<JoinHandle<Result<Parts>>>,
}

impl SlowParts {
    fn new(read: fn(&Town) -> Result<Parts>, read_every: Duration) -> SlowParts {
        SlowParts { read, read_every, latest: Parts::new(), read_at: None, reader: None }
    }

    /// Takes the result of a read that has finished, starts the next if it is due, and returns the latest parts.
    fn refresh(&mut self, town: &Town) -> Parts {
        if let Some(reader) = self.reader.take_if(|reader| reader.is_finished()) {
            self.latest = reader.join().ok().and_then(Result::ok).unwrap_or_default();
            self.read_at = Some(Instant::now());
        }
        if self.reader.is_none() && self.read_at.is_none_or(|at| at.elapsed() >= self.read_every) {
            let (read, town) = (self.read, town.clone());
            self.reader = Some(std::thread::spawn(move || read(&town)));
        }
        self.latest.clone()
    }
}

/// The thread's loop: sleeps until it is woken, then publishes the town's state for as long as a browser is connected.
fn publish_updates(town: &Town, latest: &watch::Sender<Arc<Parts>>, wakes: &Receiver<()>) {
    let mut slow_parts = [
        SlowParts::new(parts::read_work, WORK_READ_EVERY),
        SlowParts::new(parts::read_tasks, TASKS_READ_EVERY),
        SlowParts::new(remote::read_parts, HOSTS_ASKED_EVERY),
    ];
    while wakes.recv().is_ok() {
        while latest.receiver_count() > 0 {
            let began = Instant::now();
            let mut parts = parts::read_all(town);
            parts.extend(slow_parts.iter_mut().flat_map(|slow| slow.refresh(town)));
            latest.send_replace(Arc::new(parts));
            let _ = wakes.recv_timeout((began.elapsed() * PAUSE_FACTOR).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        }
    }
}

/// Handles `GET /api/events`. The first event, `all`, has every part. Each `change` event has the parts that differ,
/// with null for a part that is gone.
pub async fn stream(State(board): Shared) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let updates = board.feed.latest.subscribe();
    board.feed.refresh();
    Sse::new(futures_util::stream::unfold((updates, None::<Arc<Parts>>), |(mut updates, sent)| async move {
        if tokio::time::timeout(PING_EVERY, updates.changed()).await.is_err() {
            return Some((Ok(Event::default().event("ping").data("{}")), (updates, sent)));
        }
        let now = updates.borrow_and_update().clone();
        let changes = changes(sent.as_deref().unwrap_or(&Parts::new()), &now);
        let event = Event::default().event(if sent.is_some() { "change" } else { "all" });
        Some((Ok(event.data(changes.to_string())), (updates, Some(now))))
    }))
}

/// The parts of `now` that differ from `before`, with null for each part that is gone.
fn changes(before: &Parts, now: &Parts) -> Value {
    let gone = before.keys().filter(|name| !now.contains_key(*name)).map(|name| (name, &Value::Null));
    let different = now.iter().filter(|(name, part)| before.get(*name) != Some(part));
    Value::Object(Map::from_iter(gone.chain(different).map(|(name, part)| (name.clone(), part.clone()))))
}
