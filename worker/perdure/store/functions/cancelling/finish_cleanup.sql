-- A cancelled flow has exited. Its run ends, unless children that it cancelled are still cleaning up: then it parks
-- until one of them ends, and comes here again. Returns whether there are messages to deliver.
CREATE OR REPLACE FUNCTION perdure.finish_cleanup(r perdure.runs, e jsonb, p_log bytea) RETURNS bool
LANGUAGE plpgsql AS $$
DECLARE
    topics text[] := ARRAY(
        SELECT 'child:' || coalesce(c.origin_id, c.id) FROM perdure.runs c
        WHERE c.parent_id = coalesce(r.origin_id, r.id) AND c.finished_at IS NULL AND (
            c.cleanup_until IS NOT NULL
            OR (SELECT true FROM perdure.inbox WHERE address = coalesce(c.origin_id, c.id) AND topic = 'cancel' LIMIT 1)
        ) LIMIT 1
    );
BEGIN
    IF topics = '{}' THEN
        -- A replay from a step of the clean-up has the cancel only in its log.
        RETURN perdure.end_cancelled(
            r, CASE WHEN r.cleanup_until IS NULL THEN e ->> 'reason' ELSE r.cancel_reason END, e ->> 'note', true, p_log
        );
    END IF;
    PERFORM perdure.let_go(r, 'parked', 'woken', 'waiting', 'Waiting for its children to clean up', false, p_topics => topics);
    RETURN true;
END $$;
