-- One row: how many of these files have run.
CREATE TABLE migrated (steps INTEGER NOT NULL) STRICT;
INSERT INTO migrated VALUES (2);

-- A `Moment` is JSON: the wall clock, the time awake and the boot.
CREATE TABLE workers (
    rig    TEXT NOT NULL,
    issue  INTEGER NOT NULL,
    status TEXT NOT NULL,
    since  TEXT NOT NULL, -- the Moment at which it entered its status
    pr     INTEGER,
    reason TEXT,          -- why it failed or was cancelled
    told   TEXT,          -- JSON: the `since` that the overseer last heard about, and when
    PRIMARY KEY (rig, issue)
) STRICT;

-- Each running agent's latest use of the machine.
CREATE TABLE samples (
    agent       TEXT NOT NULL,
    number      INTEGER NOT NULL,
    time        INTEGER NOT NULL,
    rss         INTEGER NOT NULL,
    cpu_percent REAL,
    PRIMARY KEY (agent, number)
) STRICT, WITHOUT ROWID;

ALTER TABLE escalations ADD COLUMN link TEXT;

-- What has yet to go out. `due` is in milliseconds awake, and counts only within `boot`.
CREATE TABLE deliveries (
    escalation INTEGER NOT NULL,
    channel    TEXT NOT NULL,
    tries      INTEGER NOT NULL DEFAULT 0,
    boot       INTEGER NOT NULL,
    due        INTEGER NOT NULL,
    PRIMARY KEY (channel, escalation)
) STRICT, WITHOUT ROWID;

-- GitHub's latest answers, for conditional requests.
CREATE TABLE github_replies (
    key      TEXT PRIMARY KEY,
    time     INTEGER NOT NULL,
    etag     TEXT NOT NULL,
    has_next INTEGER NOT NULL,
    body     TEXT NOT NULL
) STRICT;
CREATE INDEX github_replies_by_time ON github_replies (time);
