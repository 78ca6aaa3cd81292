-- Which events the earlier runs of a run's chain took, as perdure.carry_events describes it, or NULL if it had none. A
-- replay that goes on where its original stopped has the original's place.
CREATE OR REPLACE FUNCTION perdure.event_cursors(p_run uuid) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT CASE WHEN replay_of IS NOT NULL AND events_since IS NOT NULL THEN perdure.event_cursors(replay_of)
                    ELSE event_cursors END
        FROM perdure.runs WHERE id = p_run
    );
END $$;
