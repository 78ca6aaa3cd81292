-- The runs that match a filter and that the action would change, newest first.
CREATE OR REPLACE FUNCTION perdure.runs_to_act_on(p_workspace text, p_action text, p_filter jsonb, p_force bool, p_most int)
RETURNS uuid[] LANGUAGE plpgsql STABLE SET enable_seqscan = off SET jit = off AS $$
DECLARE
    matches uuid[] := perdure.match_runs(p_workspace, p_filter, NULL, p_most);
BEGIN
    IF cardinality(matches) = p_most THEN
        RAISE 'More than % runs match. Choose fewer at a time, such as with since and until.', p_most - 1
            USING ERRCODE = 'PD003';
    END IF;
    RETURN ARRAY(
        SELECT r.id FROM unnest(matches) WITH ORDINALITY matched (id, place), LATERAL (
            SELECT * FROM perdure.runs WHERE id = matched.id LIMIT 1
        ) r
        WHERE CASE p_action
            WHEN 'cancel' THEN p_force OR r.cleanup_until IS NULL OR r.finished_at IS NOT NULL
            WHEN 'pause' THEN NOT r.pause_requested
            WHEN 'resume' THEN r.status <> 'running' OR r.pause_requested
            WHEN 'replay' THEN NOT EXISTS (SELECT FROM perdure.runs WHERE replay_of = r.id)
                AND (r.parent_id IS NULL OR NOT perdure.left_to_ancestor(r, p_filter))
            ELSE true
        END
        -- Runs that have been retried may be backing off again, so a second call begins with those that have not.
        ORDER BY CASE p_action WHEN 'retry' THEN (
            SELECT max(CASE WHEN next_at > now() THEN failed_at ELSE 'infinity' END) FROM perdure.backoffs WHERE run_id = r.id
        ) END, matched.place
    );
END $$;
