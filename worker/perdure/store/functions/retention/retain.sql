-- Deletes one batch of the runs that finished more than p_keep ago. perdure.retention holds how far the present pass
-- through them has got. Any daemon may call it at any time, and it never waits for a run's row.
CREATE OR REPLACE FUNCTION perdure.retain(p_keep interval, p_batch int, OUT deleted int, OUT more bool) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    lap perdure.retention;
    cutoff timestamptz := now() - p_keep;
    batch uuid[];
    origins uuid[];
    gone uuid[];
BEGIN
    deleted := 0;
    SELECT * INTO lap FROM perdure.retention WHERE due_at <= now() FOR UPDATE SKIP LOCKED;
    more := FOUND;
    IF NOT more THEN
        RETURN;
    END IF;
    -- Runs are counted before they go. The tallies also stop short of any transaction that may yet commit a run.
    more := (SELECT until < cutoff FROM perdure.tallied) AND perdure.tally(least(p_keep, '5 seconds'));
    cutoff := least(cutoff, (SELECT until FROM perdure.tallied));

    batch := ARRAY(
        SELECT id FROM perdure.runs
        WHERE finished_at >= lap.finished_at AND finished_at < cutoff AND (finished_at, id) > (lap.finished_at, lap.run_id)
        ORDER BY finished_at, id LIMIT p_batch FOR UPDATE SKIP LOCKED
    );
    SELECT finished_at, id INTO lap.finished_at, lap.run_id FROM perdure.runs WHERE id = batch[p_batch];
    origins := ARRAY(
        SELECT id FROM perdure.runs WHERE id = ANY (ARRAY(
            SELECT origin_id FROM perdure.runs WHERE id = ANY (batch) AND continued_as IS NULL
        )) FOR UPDATE SKIP LOCKED
    );
    -- These statements come after the locks, so they see every replay. Deleting a run frees its children for the next
    -- round.
    LOOP
        gone := perdure.unneeded(batch, origins);
        EXIT WHEN gone = '{}';
        PERFORM perdure.delete_runs(gone);
        deleted := deleted + cardinality(gone);
    END LOOP;
    lap.passed_over := lap.passed_over + greatest(0, cardinality(batch) - deleted);

    more := perdure.delete_events(cutoff, 10 * p_batch) OR more;
    IF lap.run_id IS NOT NULL THEN
        UPDATE perdure.retention SET finished_at = lap.finished_at, run_id = lap.run_id, passed_over = lap.passed_over;
        more := true;
    ELSE
        -- The next pass reads again every run that this one kept, so the more were kept, the later it begins.
        UPDATE perdure.retention SET finished_at = DEFAULT, run_id = DEFAULT, passed_over = DEFAULT,
            due_at = now() + least(lap.passed_over * interval '0.1 ms', '1 hour');
    END IF;
END $$;
