-- Compatible with: 15

-- The messages that were sent with a key, which tells a repeat, and the answers to those that were asks.
CREATE TABLE perdure.message_keys (
    address uuid NOT NULL,  -- as in the inbox
    topic   text NOT NULL,
    key     text NOT NULL,
    run_id  uuid NOT NULL,  -- the run that it came to or that took it; the row is deleted with that run
    ask     text CHECK (ask IN ('sent', 'taken', 'answered', 'failed')),  -- NULL for a plain signal
    answer  bytea,          -- the value, or the error
    PRIMARY KEY (address, topic, key)
);
CREATE INDEX message_keys_by_run ON perdure.message_keys (run_id);

ALTER TABLE perdure.inbox ADD COLUMN ask text;  -- the key under which its sender waits for an answer

-- perdure.signal gains a last argument, which has a default, and perdure.read_mail gains a column.
DROP FUNCTION IF EXISTS perdure.signal(text, text, jsonb, text);
DROP FUNCTION IF EXISTS perdure.signal(uuid, text, jsonb, text);
DROP FUNCTION IF EXISTS perdure.read_mail(uuid, jsonb, int);
