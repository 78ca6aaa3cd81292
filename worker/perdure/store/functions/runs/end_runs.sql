-- Ends runs. Every way of finishing goes through here, with the runs' rows already locked. It is one statement for all,
-- since preparing to write a row with so many indexes costs more than writing it. Returns whether it left work for a
-- delivery.
CREATE OR REPLACE FUNCTION perdure.end_runs(p_ends perdure.run_end[]) RETURNS bool LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    one record;
    posted bool := false;
BEGIN
    FOR one IN
        WITH given AS MATERIALIZED (
            SELECT e.*, (SELECT ctid FROM perdure.runs WHERE id = e.id) AS place,
                   (SELECT h FROM perdure.heads h WHERE run_id = e.id) AS head
            FROM unnest(p_ends) e
        ), ended AS (
            UPDATE perdure.runs r SET
                status = e.status, output = e.output, error = e.error, reason = e.reason, continued_as = e.continued_as,
                finished_at = clock_timestamp(), token = NULL, lease_until = NULL, ready_at = NULL, wake_at = NULL,
                commits = coalesce((head).commits, commits), entries = coalesce((head).entries, entries),
                elapsed = greatest((head).elapsed, elapsed),
                topics = NULL, resuming = false, pause_requested = false, paused_by = NULL, diverged_builds = NULL
            FROM given e WHERE r.ctid = e.place
            RETURNING r AS run, r.id, r.entries, r.flow, r.origin_id, r.parent_id, r.continued_as, e.log
        ), closed AS (
            DELETE FROM perdure.heads WHERE run_id = ANY (ARRAY(SELECT id FROM given))
        ), folded AS (
            DELETE FROM perdure.journal WHERE run_id = ANY (ARRAY(SELECT id FROM given WHERE log IS NOT NULL))
        ), filed AS (
            INSERT INTO perdure.checkpoints SELECT id, 0, entries, log FROM ended WHERE log IS NOT NULL
        ), told AS (
            INSERT INTO perdure.inbox (address, topic)
            SELECT parent_id, 'child:' || coalesce(origin_id, id) FROM ended WHERE parent_id IS NOT NULL AND continued_as IS NULL
        )
        SELECT run, log IS NULL AND entries > 0 AS in_pieces,
               (SELECT true FROM perdure.flows WHERE name = flow COLLATE "default" AND concurrency IS NOT NULL LIMIT 1) AS limited
        FROM ended
    LOOP
        IF one.limited THEN
            -- Also if it held none: it may have been the run whose turn it was.
            PERFORM perdure.return_permit((one.run).flow, (one.run).workspace, (one.run).limit_key);
        END IF;
        IF one.in_pieces THEN
            INSERT INTO perdure.unsealed (run_id) VALUES ((one.run).id);
        END IF;
        posted := perdure.after_end(one.run) OR posted;
    END LOOP;
    RETURN posted;
END $$;
