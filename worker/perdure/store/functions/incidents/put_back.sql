-- Undoes perdure.set_aside for these runs, and returns how many are ready now. One whose row is locked stays aside.
CREATE OR REPLACE FUNCTION perdure.put_back(p_ids uuid[]) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
    locked uuid[] := ARRAY(SELECT id FROM perdure.runs WHERE id = ANY (p_ids) FOR UPDATE SKIP LOCKED);
    freed int;
BEGIN
    WITH gone AS (DELETE FROM perdure.suspended_runs WHERE run_id = ANY (locked) RETURNING run_id)
    UPDATE perdure.runs SET ready_at = coalesce(ready_at, now()), reason = nullif(reason, '')
    WHERE id = ANY (ARRAY(SELECT run_id FROM gone)) AND status < 'paused' AND num_nonnulls(token, wake_at) = 0;
    GET DIAGNOSTICS freed = ROW_COUNT;
    -- Runs are often cancelled or paused by the thousand, and each would use up a turn of a slow rate.
    IF freed < cardinality(p_ids) THEN
        DELETE FROM perdure.suspended_runs WHERE run_id IN (
            SELECT run_id FROM perdure.suspended_runs s
            WHERE (SELECT status < 'paused' FROM perdure.runs WHERE id = s.run_id) IS NOT TRUE FOR UPDATE SKIP LOCKED);
    END IF;
    RETURN freed;
END $$;
