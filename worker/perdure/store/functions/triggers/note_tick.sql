-- Keeps what tells whether a schedule does its job: its next tick, and whether the firing that has just ended dropped one.
CREATE OR REPLACE FUNCTION perdure.note_tick(p_id bigint, p_tick timestamptz, p_skipped bool) RETURNS void LANGUAGE sql
BEGIN ATOMIC
    UPDATE perdure.triggers SET tick_at = p_tick, skipped = skipped + p_skipped::int WHERE id = p_id;
END;
