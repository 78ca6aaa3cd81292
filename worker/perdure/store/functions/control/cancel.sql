-- Cancels a run: see perdure.cancel_run. One that ends at once takes its descendants with it in the same transaction, so
-- that none can start in between; one whose row is locked is cancelled with the next delivery. With p_force, the run and
-- all its descendants end at once, and none cleans up.
CREATE OR REPLACE FUNCTION perdure.cancel(p_workspace text, p_id uuid, p_reason text, p_force bool) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs := perdure.lock_run(p_workspace, p_id, 'cancelled', '{pending,running,waiting,paused}');
    generation uuid[] := ARRAY[coalesce(r.origin_id, r.id)];
    descendants uuid[] := '{}';
    child uuid;
BEGIN
    IF p_force THEN
        -- All are locked before any ends, since an end may take the lock on limits, whose holder must not wait for a row.
        WHILE generation <> '{}' LOOP
            SELECT coalesce(array_agg(coalesce(origin_id, id)), '{}'), descendants || array_agg(id) INTO generation, descendants
            FROM (SELECT id, origin_id FROM perdure.runs WHERE parent_id = ANY (generation) AND finished_at IS NULL FOR UPDATE) c;
        END LOOP;
        PERFORM perdure.end_cancelled(r, p_reason);
        FOREACH child IN ARRAY descendants LOOP
            SELECT * INTO r FROM perdure.runs WHERE id = child;
            CONTINUE WHEN r.finished_at IS NOT NULL;
            PERFORM perdure.end_cancelled(r, 'Cancelled by its parent');
        END LOOP;
    ELSIF perdure.cancel_run(r, p_reason) = 'ended' THEN
        WHILE generation <> '{}' LOOP
            generation := ARRAY(
                SELECT coalesce(origin_id, id) FROM perdure.runs WHERE parent_id = ANY (generation) AND finished_at IS NULL
            );
            PERFORM perdure.deliver_to(address, false) FROM unnest(generation) address;
        END LOOP;
    END IF;
END $$;

-- As the client of release 0.1.0 calls it.
CREATE OR REPLACE FUNCTION perdure.cancel(p_workspace text, p_id uuid, p_reason text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM perdure.cancel(p_workspace, p_id, p_reason, false);
END $$;
