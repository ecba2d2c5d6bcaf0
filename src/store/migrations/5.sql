-- The channels that have delivered each escalation.
CREATE TABLE delivered (
    escalation INTEGER NOT NULL,
    channel    TEXT NOT NULL,
    PRIMARY KEY (escalation, channel)
) STRICT, WITHOUT ROWID;

CREATE TRIGGER forget_delivered AFTER DELETE ON escalations BEGIN
    DELETE FROM delivered WHERE escalation = old.id;
END;

-- The messages that announce an escalation. Those of earlier versions name it only in their last line.
CREATE TABLE escalation_mail (id INTEGER PRIMARY KEY, escalation INTEGER NOT NULL) STRICT;
CREATE INDEX escalation_mail_by_escalation ON escalation_mail (escalation);
INSERT INTO escalation_mail
SELECT id, CAST(substr(body, instr(body, 'Close this with `gt escalate close esc-') + 39) AS INTEGER) FROM mail
WHERE recipient = 'overseer' AND is_read = 0 AND subject GLOB '[[]*'
    AND body GLOB '*Close this with `gt escalate close esc-*`.';

CREATE TRIGGER forget_escalation_mail AFTER DELETE ON mail BEGIN
    DELETE FROM escalation_mail WHERE id = old.id;
END;

-- The mail about an escalation needs no reading once the escalation has been acknowledged or closed.
CREATE TRIGGER read_mail_of_settled_escalation AFTER UPDATE OF status ON escalations WHEN new.status != 'open' BEGIN
    UPDATE mail SET is_read = 1 WHERE id IN (SELECT id FROM escalation_mail WHERE escalation = new.id);
END;
