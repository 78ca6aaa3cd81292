-- Deletes old events that no unfinished run can match. A run matches those that were emitted after it was created; a
-- replay or a continuation may match earlier ones, from its `events_since`. Returns whether there may be more to delete.
CREATE OR REPLACE FUNCTION perdure.delete_events(p_before timestamptz, p_limit int) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    space text := (SELECT min(workspace) FROM perdure.events);
    oldest_run timestamptz;
    deleted int;
BEGIN
    WHILE space IS NOT NULL LOOP
        SELECT min(oldest.created_at) INTO oldest_run
        FROM (SELECT DISTINCT name FROM perdure.flows WHERE workspace IN ('', space)) f,
             unnest('{pending,running,waiting,paused}'::perdure.status[]) unfinished,
             LATERAL (
                 SELECT created_at FROM perdure.runs
                 WHERE workspace = space COLLATE "C" AND flow = f.name COLLATE "C" AND status = unfinished
                 ORDER BY created_at LIMIT 1
             ) oldest;
        oldest_run := least(oldest_run, (
            SELECT min(events_since) FROM perdure.runs WHERE workspace = space AND replay_of IS NOT NULL AND finished_at IS NULL
        ), (
            SELECT min(events_since) FROM perdure.chains WHERE workspace = space
        ));
        DELETE FROM perdure.events WHERE id = ANY (ARRAY(
            SELECT id FROM perdure.events WHERE workspace = space AND sent_at < least(p_before, oldest_run)
            ORDER BY sent_at LIMIT p_limit FOR UPDATE SKIP LOCKED
        ));
        GET DIAGNOSTICS deleted = ROW_COUNT;
        p_limit := p_limit - deleted;
        EXIT WHEN p_limit = 0;
        space := (SELECT min(workspace) FROM perdure.events WHERE workspace > space);
    END LOOP;
    RETURN p_limit = 0;
END $$;
