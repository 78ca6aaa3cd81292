-- Commits one firing of a schedule or a poll: the runs that it starts, its cursor and the items that it has seen.
-- Returns false, and starts nothing, if another worker has taken the firing over. It does the same if the flow's live
-- version has changed meanwhile, and then the trigger is due again at once.
CREATE OR REPLACE FUNCTION perdure.end_turn(
    p_id bigint, p_token uuid, p_flow bigint, p_runs jsonb, p_marks bytea[], p_cursor bytea, p_due timestamptz,
    p_error text
) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    t perdure.triggers;
    started uuid[];
BEGIN
    SELECT * INTO t FROM perdure.triggers WHERE id = p_id AND token = p_token FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN false;
    ELSIF t.run IS NULL AND NOT EXISTS (SELECT FROM perdure.triggers_of(t.workspace, t.flow) WHERE flow_id = p_flow) THEN
        UPDATE perdure.triggers SET token = NULL, due_at = now() WHERE id = p_id;
        RETURN false;
    END IF;
    IF p_runs <> '[]' THEN
        started := perdure.create_runs(t.workspace, p_runs);
    END IF;
    INSERT INTO perdure.trigger_marks (trigger_id, mark) SELECT p_id, unnest(p_marks) ON CONFLICT DO NOTHING;
    UPDATE perdure.triggers SET
        token = NULL, due_at = p_due, cursor = p_cursor, failures = 0,
        last_success_at = CASE WHEN type = 'schedule' AND started IS NULL THEN last_success_at ELSE now() END,
        skipped = CASE WHEN started IS NULL THEN skipped ELSE 0 END,
        recent_runs = CASE WHEN type = 'schedule' AND started IS NOT NULL
            THEN (started[cardinality(started)] || recent_runs)[:10] ELSE recent_runs END,
        last_run = coalesce(started[cardinality(started)], last_run), last_error = coalesce(p_error, last_error),
        last_error_at = CASE WHEN p_error IS NULL THEN last_error_at ELSE now() END
    WHERE id = p_id;
    -- Schedules made at run time are many by design, and often share their ticks, so the breaker does not count them.
    IF started IS NOT NULL AND t.run IS NULL THEN
        PERFORM perdure.meter(t.workspace, p_flow, cardinality(started), 0);
    END IF;
    RETURN true;
END $$;
