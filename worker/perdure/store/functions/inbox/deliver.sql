-- Matches new events to the runs that wait for them, and delivers a batch of undelivered messages. Returns the distinct
-- results of deliver_to, and `more` if another call may find more to do.
CREATE OR REPLACE FUNCTION perdure.deliver() RETURNS text[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    outcomes text[];
    emitted int;
BEGIN
    -- A wait commits before its run reads the events, and an event before this reads the waits,
    -- so at least one of them sees the other.
    WITH fresh AS (
        UPDATE perdure.events SET delivered = true WHERE id = ANY (ARRAY(
            SELECT id FROM perdure.events WHERE NOT delivered ORDER BY id LIMIT 200 FOR UPDATE SKIP LOCKED
        )) RETURNING workspace, name, fields
    ), rung AS (
        INSERT INTO perdure.inbox (address, topic)
        SELECT DISTINCT w.address, w.topic FROM fresh e
        JOIN perdure.waits w ON w.topic = 'event:' || e.name AND w.workspace = e.workspace AND e.fields @> w.match
    )
    SELECT count(*) INTO emitted FROM fresh;

    outcomes := ARRAY(
        SELECT perdure.deliver_to(address, false)
        FROM (SELECT DISTINCT address FROM perdure.inbox WHERE NOT delivered LIMIT 200) due
    );
    outcomes := outcomes || perdure.recheck();
    IF emitted = 200 OR cardinality(array_remove(outcomes, 'busy')) > 100 OR 'ended' = ANY (outcomes) THEN
        outcomes := outcomes || 'more'::text;
    END IF;
    RETURN ARRAY(SELECT DISTINCT outcome FROM unnest(outcomes) outcome WHERE outcome IS NOT NULL);
END $$;
