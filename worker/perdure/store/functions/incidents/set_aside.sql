-- Takes those of the ready runs that are suspended out of the queue, and returns the others. The caller has locked them.
--
-- Nothing else has to know of suspensions: whatever makes a run ready, the claim that would take it sets it aside.
CREATE OR REPLACE FUNCTION perdure.set_aside(p_ids uuid[]) RETURNS uuid[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    held uuid[];
BEGIN
    WITH taken AS (
        -- Every unfinished run that is not in the queue must have a reason. perdure.run_summaries gives the words.
        UPDATE perdure.runs r SET ready_at = NULL, gate = '', reason = coalesce(reason, '')
        WHERE id = ANY (p_ids) AND (
            (workspace, flow_id) IN (SELECT workspace, flow_id FROM perdure.suspended_flows WHERE lifted_at IS NULL)
            OR (SELECT true FROM perdure.suspended_runs WHERE run_id = r.id))
        RETURNING id, workspace, flow_id, priority, created_at
    ), listed AS (
        INSERT INTO perdure.suspended_runs SELECT * FROM taken ON CONFLICT DO NOTHING
    )
    SELECT array_agg(id) INTO held FROM taken;
    IF held IS NULL THEN
        RETURN p_ids;
    END IF;
    PERFORM set_config('perdure.gated', 'yes', true);  -- tells the daemon to claim again
    RETURN ARRAY(SELECT unnest(p_ids) EXCEPT SELECT unnest(held));
END $$;
