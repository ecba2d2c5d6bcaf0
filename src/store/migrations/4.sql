-- The messages that are in their recipient's inbox but are not announced, because they are part of a mail loop.
CREATE TABLE held_mail (id INTEGER PRIMARY KEY) STRICT;

CREATE TRIGGER forget_held_mail AFTER DELETE ON mail BEGIN
    DELETE FROM held_mail WHERE id = old.id;
END;
