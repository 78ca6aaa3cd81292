-- Makes a new run from a finished one. With `p_entries` it goes on from that many entries of the old run,
-- and inherits its seed, its state, its events and the spawned children in `p_children`; without, it starts afresh.
CREATE OR REPLACE FUNCTION perdure.create_replay(
    p_workspace text, p_old uuid, p_new uuid, p_version int, p_limit_key text, p_entries int, p_log bytea,
    p_children uuid[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rival uuid;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended('perdure.replays/' || p_workspace, 0));
    PERFORM FROM perdure.runs WHERE id = p_old FOR KEY SHARE;  -- retention must see this replay, or be first
    PERFORM perdure.check_replay(p_workspace, p_old);
    rival := perdure.take_over(p_new, p_children);
    IF rival IS NOT NULL THEN
        RAISE 'The replay % has taken over the unfinished children of run %. Let it end, or replay from the start.',
            rival, p_old USING ERRCODE = 'PD002';
    END IF;
    INSERT INTO perdure.runs (
        id, workspace, flow_id, flow, version, created_at, priority, ready_at, limit_key, claim_reason, entries,
        has_dependents, replay_of, replay_depth, seed, tags, input, state, events_since, original_id
    )
    SELECT p_new, workspace, (perdure.find_flow(workspace, flow, p_version)).id, flow, p_version, clock_timestamp(),
           priority, now(), p_limit_key, 'replay', coalesce(p_entries, 0), p_children <> '{}', id, replay_depth + 1,
           CASE WHEN p_entries IS NULL THEN gen_random_uuid() ELSE seed END, tags, input,
           CASE WHEN p_entries IS NOT NULL THEN state END,
           CASE WHEN p_entries IS NOT NULL THEN coalesce(events_since, created_at) END,
           CASE WHEN p_entries IS NOT NULL THEN coalesce(original_id, id) END
    FROM perdure.runs WHERE id = p_old;
    IF p_entries > 0 THEN
        INSERT INTO perdure.checkpoints VALUES (p_new, 0, p_entries, p_log);
    END IF;
END $$;
