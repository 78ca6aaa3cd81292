-- Lets runs through the gates of keys that have room although no permit has just been returned: a deploy raised the
-- limit, or the run whose turn it was has been paused. Returns how many.
CREATE OR REPLACE FUNCTION perdure.reopen_gates() RETURNS int LANGUAGE plpgsql AS $$
DECLARE
    closed record;
    ungated int := 0;
BEGIN
    FOR closed IN
        WITH RECURSIVE heads AS (
            SELECT id AS flow_id, name, concurrency, '' AS gate, NULL AS workspace, NULL AS limit_key
            FROM perdure.flows WHERE concurrency IS NOT NULL
            UNION ALL
            SELECT h.flow_id, h.name, h.concurrency, following.* FROM heads h, LATERAL (
                SELECT gate, workspace COLLATE "default", limit_key FROM perdure.runs
                WHERE flow_id = h.flow_id AND ready_at IS NOT NULL AND gate > h.gate ORDER BY gate LIMIT 1
            ) following
        )
        SELECT flow_id, gate, concurrency - (
            SELECT count(*)::int FROM perdure.runs
            WHERE token IS NOT NULL AND flow = h.name AND workspace = h.workspace AND limit_key = h.limit_key
        ) AS room
        FROM heads h WHERE gate = perdure.key_gate(workspace, limit_key)
    LOOP
        CONTINUE WHEN closed.room <= 0;
        ungated := ungated + perdure.ungate(closed.flow_id, closed.gate, closed.room);
    END LOOP;
    RETURN ungated;
END $$;
