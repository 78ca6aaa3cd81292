-- Pauses or resumes the schedules that a name means. Either way a firing that is under way starts nothing, and the next
-- tick is forgotten, so that the ticks of the pause are not caught up on.
CREATE OR REPLACE FUNCTION perdure.pause_schedule(p_workspace text, p_name text, p_flow text, p_paused bool, p_actor text)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- As in perdure.put_schedule.
    PERFORM pg_advisory_xact_lock(hashtextextended(jsonb_build_array('perdure.schedule', p_workspace, p_name)::text, 0));
    IF p_paused THEN
        INSERT INTO perdure.paused_schedules VALUES (p_workspace, p_name, p_actor) ON CONFLICT DO NOTHING;
    ELSE
        DELETE FROM perdure.paused_schedules WHERE workspace = p_workspace AND name = p_name;
    END IF;
    IF NOT FOUND THEN
        RAISE 'The schedule % is %.', p_name, CASE WHEN p_paused THEN 'paused already' ELSE 'not paused' END
            USING ERRCODE = 'PD002';
    END IF;
    UPDATE perdure.triggers SET token = NULL, cursor = NULL, tick_at = NULL, skipped = 0, failures = 0,
        due_at = CASE WHEN run IS NULL AND due_at IS NOT NULL OR run IS NOT NULL AND NOT p_paused THEN now() END
    WHERE workspace = p_workspace AND flow = p_flow AND type = 'schedule'
      AND p_name = CASE WHEN run IS NULL THEN flow ELSE source END;
    PERFORM perdure.record(
        p_workspace, NULL, p_actor, CASE WHEN p_paused THEN 'schedule pause' ELSE 'schedule resume' END, p_name, p_flow);
END $$;
