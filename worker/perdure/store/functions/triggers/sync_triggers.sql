-- Brings perdure.triggers in step with the flows. New and edited triggers become due, and those that are gone or
-- switched off stop being due. A stopped schedule forgets its next tick, so that it has nothing to catch up on. Returns
-- whether any timed trigger can fire.
CREATE OR REPLACE FUNCTION perdure.sync_triggers() RETURNS bool LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    change record;
    any_turns bool := false;
BEGIN
    FOR change IN
        SELECT t.id, l.*, l.spec IS NULL AS gone, t.due_at IS NULL OR t.spec <> l.spec AS fresh
        FROM (
            SELECT DISTINCT ON (workspace, flow, type, source) workspace, flow, type, source, spec, reason
            FROM perdure.live_triggers WHERE timed AND enabled ORDER BY workspace, flow, type, source, spec
        ) l
        FULL JOIN (SELECT * FROM perdure.triggers WHERE due_at IS NOT NULL AND run IS NULL) t USING (workspace, flow, type, source)
    LOOP
        any_turns := any_turns OR NOT change.gone AND change.reason IS NULL;
        CONTINUE WHEN NOT (change.gone OR change.fresh);
        -- One worker at a time makes changes, so that two cannot deadlock. The others have nothing to add.
        CONTINUE WHEN NOT pg_try_advisory_xact_lock(hashtextextended('perdure.triggers', 0));
        IF change.gone THEN
            UPDATE perdure.triggers SET
                due_at = NULL, token = NULL, tick_at = NULL, skipped = 0, cursor = CASE WHEN type <> 'schedule' THEN cursor END
            WHERE id = change.id;
        ELSE
            INSERT INTO perdure.triggers AS t (workspace, flow, type, source, spec, due_at)
            VALUES (change.workspace, change.flow, change.type, change.source, change.spec, now())
            ON CONFLICT (workspace, flow, type, source) DO UPDATE SET spec = excluded.spec, due_at = now(), token = NULL
            WHERE t.due_at IS NULL OR t.spec <> excluded.spec;
        END IF;
    END LOOP;
    RETURN any_turns OR EXISTS (SELECT FROM perdure.triggers WHERE run IS NOT NULL);
END $$;
