-- The states that agents have left. The state that each is in now is in the `timeline` document.
CREATE TABLE spans (
    agent TEXT NOT NULL,
    state TEXT NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER NOT NULL
) STRICT;
CREATE INDEX spans_by_end ON spans (until);

CREATE INDEX events_by_time ON events (time);
