-- Ends the run at once, so that its worker's next write is refused. Its descendants end in the same transaction, so
-- that none can start in between; one whose row is locked ends with the next delivery.
CREATE OR REPLACE FUNCTION perdure.cancel(p_workspace text, p_id uuid, p_reason text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs := perdure.lock_run(p_workspace, p_id, 'cancelled', '{pending,running,waiting,paused}');
    generation uuid[] := ARRAY[coalesce(r.origin_id, r.id)];
BEGIN
    PERFORM perdure.end_run(r.id, 'cancelled', p_reason => p_reason);
    WHILE generation <> '{}' LOOP
        generation := ARRAY(
            SELECT coalesce(origin_id, id) FROM perdure.runs WHERE parent_id = ANY (generation) AND finished_at IS NULL
        );
        PERFORM perdure.deliver_to(child, false) FROM unnest(generation) child;
    END LOOP;
END $$;
