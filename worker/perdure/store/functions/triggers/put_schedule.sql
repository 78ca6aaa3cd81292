-- Makes or replaces a schedule at run time. p_first is its first tick from now, and p_cursor the same as a stored value.
-- While its times stay the same, so does its next tick: an app that calls this each time it starts loses none.
CREATE OR REPLACE FUNCTION perdure.put_schedule(
    p_workspace text, p_name text, p_spec jsonb, p_run jsonb, p_first timestamptz, p_cursor bytea, p_actor text
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    paused bool;
BEGIN
    IF EXISTS (SELECT FROM perdure.triggers_of(p_workspace, p_name) WHERE type = 'schedule')
        OR EXISTS (SELECT FROM perdure.triggers_of(p_workspace, p_run ->> 'flow') WHERE source = p_name)
    THEN
        RAISE 'The name "%" means a schedule that a flow declares. Choose another.', p_name USING ERRCODE = 'PD002';
    END IF;
    PERFORM pg_advisory_xact_lock(hashtextextended(jsonb_build_array('perdure.schedule', p_workspace, p_name)::text, 0));
    paused := EXISTS (SELECT FROM perdure.paused_schedules WHERE workspace = p_workspace AND name = p_name);
    INSERT INTO perdure.triggers AS t (workspace, flow, type, source, spec, run, due_at, tick_at, cursor)
    VALUES (p_workspace, p_run ->> 'flow', 'schedule', p_name, p_spec, p_run,
            CASE WHEN NOT paused THEN p_first END, p_first, p_cursor)
    ON CONFLICT (workspace, source) WHERE run IS NOT NULL DO UPDATE SET
        flow = excluded.flow, spec = p_spec, run = p_run, token = NULL, failures = 0,
        due_at = CASE WHEN NOT paused THEN now() END,
        tick_at = CASE WHEN t.spec = p_spec THEN t.tick_at ELSE p_first END,
        cursor = CASE WHEN t.spec = p_spec THEN t.cursor ELSE p_cursor END
    WHERE (t.spec, t.run) <> (p_spec, p_run);
    IF FOUND THEN
        PERFORM perdure.record(p_workspace, NULL, p_actor, 'schedule',
            p_name || ': ' || perdure.trigger_source(p_workspace, NULL, p_spec), p_run ->> 'flow');
    END IF;
END $$;
