-- Puts an operator's words for a run's steps in its inbox, and wakes the run whatever it waits for. The caller has
-- locked the run's row. A paused run reads them when it is resumed. Returns the id of the last message.
CREATE OR REPLACE FUNCTION perdure.intervene(r perdure.runs, p_messages jsonb[]) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    posted bigint;
BEGIN
    WITH messages AS (
        INSERT INTO perdure.inbox (address, topic, payload, delivered)
        SELECT coalesce(r.origin_id, r.id), 'operator',
               perdure.json_value(message || jsonb_build_object('run_id', r.id), 'The value', 16), true
        FROM unnest(p_messages) message RETURNING id
    )
    SELECT max(id) INTO posted FROM messages;
    UPDATE perdure.runs SET mail = mail + 1,
        ready_at = CASE WHEN status = 'waiting' THEN coalesce(ready_at, now()) ELSE ready_at END,
        wake_at = CASE WHEN status <> 'waiting' THEN wake_at END
    WHERE id = r.id;
    RETURN posted;
END $$;
