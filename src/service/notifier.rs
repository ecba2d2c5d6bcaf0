//! Telling systemd that the daemon is ready and alive. Without a notify socket it does nothing.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use crate::os::clock;

const LAST_SENT_WITHIN: Duration = Duration::from_secs(1);
const BACKLOG: usize = 8;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

pub struct Notifier {
    outbox: Option<SyncSender<Vec<NotifyState<'static>>>>,
    sender: Option<JoinHandle<()>>,
    /// The time between two pings, and when the next is due.
    watchdog: Option<(Duration, Instant)>,
}

impl Notifier {
    pub fn from_environment() -> Notifier {
        if std::env::var_os("NOTIFY_SOCKET").is_none() {
            return Notifier { outbox: None, sender: None, watchdog: None };
        }
        let (outbox, messages) = sync_channel::<Vec<NotifyState>>(BACKLOG);
        // A send waits while the socket is full, which must not hold up the loop. This thread has no timer.
        let sender = std::thread::spawn(move || {
            let mut has_failed = false;
            for message in messages {
                if let Err(error) = sd_notify::notify(&message)
                    && !std::mem::replace(&mut has_failed, true)
                {
                    tracing::error!("cannot notify systemd: {error}");
                }
            }
        });
        let interval = sd_notify::watchdog_enabled().filter(|limit| !limit.is_zero());
        let interval = interval.map(|limit| (limit / 3).clamp(SHORTEST_INTERVAL, Duration::from_secs(3600)));
        Notifier {
            outbox: Some(outbox),
            sender: Some(sender),
            watchdog: interval.map(|interval| (interval, Instant::now())),
        }
    }

    pub fn ready(&self, status: &'static str) {
        self.send(vec![NotifyState::Ready, NotifyState::Status(status)]);
    }

    pub fn stopping(&self) {
        self.send(vec![NotifyState::Stopping]);
    }

    /// Pings if that is due and `is_well` says so. Returns when to call again.
    pub fn keep_alive(&mut self, now: Instant, is_well: impl FnOnce() -> bool) -> Option<Instant> {
        let (interval, due) = self.watchdog?;
        if now < due {
            return Some(due);
        }
        if is_well() {
            self.send(vec![NotifyState::Watchdog]);
        }
        self.watchdog = Some((interval, now + interval));
        Some(now + interval)
    }

    fn send(&self, message: Vec<NotifyState<'static>>) {
        let _ = self.outbox.as_ref().map(|outbox| outbox.try_send(message));
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        self.outbox = None;
        clock::wait_until(LAST_SENT_WITHIN, || self.sender.as_ref().is_none_or(JoinHandle::is_finished));
    }
}
