-- The latest requests to models, kept so that none is counted twice and so that a period can start within an hour.
CREATE TABLE usage_requests (
    id             INTEGER PRIMARY KEY AUTOINCREMENT,
    agent          TEXT NOT NULL,
    key            TEXT NOT NULL, -- the provider's id for the request
    time           INTEGER NOT NULL,
    model          TEXT NOT NULL,
    is_fast        INTEGER NOT NULL,
    prompt_above   INTEGER NOT NULL, -- the size of prompt from which the request's prices apply
    input          INTEGER NOT NULL,
    output         INTEGER NOT NULL,
    cache_read     INTEGER NOT NULL,
    cache_write    INTEGER NOT NULL,
    cache_write_1h INTEGER NOT NULL, -- a part of cache_write
    UNIQUE (agent, key)
) STRICT;
CREATE INDEX usage_requests_by_time ON usage_requests (time);
CREATE INDEX usage_requests_by_agent ON usage_requests (agent, time);

-- The totals of those requests, and of all earlier ones.
CREATE TABLE usage_hours (
    id             INTEGER PRIMARY KEY,
    agent          TEXT NOT NULL,
    hour           INTEGER NOT NULL,
    model          TEXT NOT NULL,
    is_fast        INTEGER NOT NULL,
    prompt_above   INTEGER NOT NULL,
    requests       INTEGER NOT NULL,
    input          INTEGER NOT NULL,
    output         INTEGER NOT NULL,
    cache_read     INTEGER NOT NULL,
    cache_write    INTEGER NOT NULL,
    cache_write_1h INTEGER NOT NULL,
    UNIQUE (agent, hour, model, is_fast, prompt_above)
) STRICT;
CREATE INDEX usage_hours_by_hour ON usage_hours (hour);

-- The transcripts whose requests are being counted.
CREATE TABLE usage_files (
    agent       TEXT NOT NULL,
    path        TEXT NOT NULL,
    runtime     TEXT NOT NULL,
    role        TEXT NOT NULL,
    session     TEXT,
    since       INTEGER NOT NULL,
    position    INTEGER NOT NULL,
    fingerprint TEXT NOT NULL, -- of the bytes just before the position
    PRIMARY KEY (agent, path)
) STRICT, WITHOUT ROWID;

CREATE TABLE tasks (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    agent   TEXT NOT NULL,
    is_open INTEGER NOT NULL, -- whether the patrol still has to look at it
    json    TEXT NOT NULL
) STRICT;
CREATE INDEX open_tasks ON tasks (agent) WHERE is_open;
