-- The names of the channels that have delivered an escalation, each followed by a space.
ALTER TABLE escalations ADD COLUMN delivered_to TEXT NOT NULL DEFAULT '';

-- The escalation that a message announces. Earlier messages name it only in their last line.
ALTER TABLE mail ADD COLUMN escalation INTEGER;
UPDATE mail
SET escalation = CAST(substr(body, instr(body, 'Close this with `gt escalate close esc-') + 39) AS INTEGER)
WHERE recipient = 'overseer' AND is_read = 0 AND subject GLOB '[[]*'
    AND body GLOB '*Close this with `gt escalate close esc-*`.';
CREATE INDEX mail_of_escalation ON mail (escalation) WHERE escalation IS NOT NULL;

-- The mail about an escalation needs no reading once the escalation has been acknowledged or closed.
CREATE TRIGGER read_mail_of_settled_escalation AFTER UPDATE OF status ON escalations WHEN new.status != 'open' BEGIN
    UPDATE mail SET is_read = 1 WHERE escalation = new.id;
END;
