-- Times are milliseconds since the Unix epoch.

-- Small JSON records that are read and written whole.
CREATE TABLE documents (
    kind TEXT NOT NULL,
    key  TEXT NOT NULL,
    json TEXT NOT NULL,
    PRIMARY KEY (kind, key)
) STRICT, WITHOUT ROWID;

CREATE TABLE events (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    time    INTEGER NOT NULL,
    kind    TEXT NOT NULL,
    agent   TEXT,
    reason  TEXT NOT NULL,
    details TEXT NOT NULL
) STRICT;
CREATE INDEX events_by_agent ON events (agent, id);

-- The body comes last, so that reading the other columns does not page through it.
CREATE TABLE mail (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    time       INTEGER NOT NULL,
    sender     TEXT NOT NULL,
    recipient  TEXT NOT NULL,
    priority   INTEGER NOT NULL,
    type       TEXT NOT NULL,
    is_read    INTEGER NOT NULL DEFAULT 0,
    archived   INTEGER NOT NULL DEFAULT 0,
    pinned     INTEGER NOT NULL,
    reply_to   INTEGER,
    thread     INTEGER,
    sender_run TEXT,
    cc         TEXT NOT NULL,
    subject    TEXT NOT NULL,
    body       TEXT NOT NULL
) STRICT;
CREATE INDEX mail_inbox ON mail (recipient) WHERE archived = 0;
CREATE INDEX mail_unread ON mail (recipient, priority, id DESC) WHERE is_read = 0;
CREATE INDEX mail_unread_handoffs ON mail (recipient) WHERE is_read = 0 AND type = 'handoff';

-- `condition` names the trouble behind one of gt's own alerts for as long as it lasts.
CREATE TABLE escalations (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    time         INTEGER NOT NULL,
    severity     TEXT NOT NULL,
    source       TEXT NOT NULL,
    related      TEXT,
    condition    TEXT UNIQUE,
    status       TEXT NOT NULL DEFAULT 'open',
    close_reason TEXT,
    unsent       INTEGER NOT NULL,
    title        TEXT NOT NULL,
    reason       TEXT NOT NULL
) STRICT;
CREATE INDEX escalations_unsent ON escalations (id) WHERE unsent = 1;
CREATE INDEX escalations_by_status ON escalations (status);
