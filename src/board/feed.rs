//! Server-sent events. One thread looks at the town for all browsers, and only while there is one.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::response::sse::{Event, Sse};
use futures_util::Stream;
use serde_json::{Map, Value};
use tokio::sync::watch;

use super::parts::{self, Parts};
use super::state::Shared;
use crate::town::Town;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// With hundreds of agents a look is slow, and must leave the machine to them.
const REST_PER_WORK: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(5);
/// The page takes a longer silence for a lost connection.
const PING_EVERY: Duration = Duration::from_secs(2);

pub struct Feed {
    latest: watch::Sender<Arc<Parts>>,
    wake_pipe: SyncSender<()>,
}

impl Feed {
    pub fn start(town: Town) -> Feed {
        let latest = watch::Sender::default();
        let (wake_pipe, rings) = sync_channel(1);
        let published = latest.clone();
        std::thread::spawn(move || keep_looking(&town, &published, &rings));
        Feed { latest, wake_pipe }
    }

    pub fn refresh(&self) {
        let _ = self.wake_pipe.try_send(());
    }
}

fn keep_looking(town: &Town, latest: &watch::Sender<Arc<Parts>>, rings: &Receiver<()>) {
    while rings.recv().is_ok() {
        while latest.receiver_count() > 0 {
            let began = Instant::now();
            latest.send_replace(Arc::new(parts::take(town)));
            let _ = rings.recv_timeout((began.elapsed() * REST_PER_WORK).clamp(LOOK_EVERY, LONGEST_REST));
        }
    }
}

/// The first event is `all` the parts. Each `change` has those that differ, and null for one that is gone.
pub async fn stream(State(board): Shared) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let looks = board.feed.latest.subscribe();
    board.feed.refresh();
    Sse::new(futures_util::stream::unfold((looks, None::<Arc<Parts>>), |(mut looks, sent)| async move {
        if tokio::time::timeout(PING_EVERY, looks.changed()).await.is_err() {
            return Some((Ok(Event::default().event("ping").data("{}")), (looks, sent)));
        }
        let now = looks.borrow_and_update().clone();
        let changes = changes(sent.as_deref().unwrap_or(&Parts::new()), &now);
        let event = Event::default().event(if sent.is_some() { "change" } else { "all" });
        Some((Ok(event.data(changes.to_string())), (looks, Some(now))))
    }))
}

fn changes(before: &Parts, now: &Parts) -> Value {
    let gone = before.keys().filter(|name| !now.contains_key(*name)).map(|name| (name, &Value::Null));
    let different = now.iter().filter(|(name, part)| before.get(*name) != Some(part));
    Value::Object(Map::from_iter(gone.chain(different).map(|(name, part)| (name.clone(), part.clone()))))
}
