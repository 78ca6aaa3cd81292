-- Makes a new run from a finished one. With `p_entries` it goes on from that many entries of the old run,
-- and inherits its seed, its state, its events and the spawned children in `p_children`; without, it starts afresh.
-- It has as long until its deadline as the old run had, and waits its turn for an exclusive key, whatever the `overlap`.
CREATE OR REPLACE FUNCTION perdure.create_replay(
    p_workspace text, p_old uuid, p_new uuid, p_version int, p_limit_key text, p_entries int, p_log bytea,
    p_children uuid[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    rival uuid;
    old perdure.runs;
    new_flow bigint;
    declared jsonb;
    new_key text;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended('perdure.replays/' || p_workspace, 0));
    PERFORM FROM perdure.runs WHERE id = p_old FOR KEY SHARE;  -- retention must see this replay, or be first
    PERFORM perdure.check_replay(p_workspace, p_old);
    rival := perdure.take_over(p_new, p_children);
    IF rival IS NOT NULL THEN
        RAISE 'The replay % has taken over the unfinished children of run %. Let it end, or replay from the start.',
            rival, p_old USING ERRCODE = 'PD002';
    END IF;
    SELECT * INTO old FROM perdure.runs WHERE id = p_old;
    new_flow := (perdure.find_flow(p_workspace, old.flow, p_version)).id;
    declared := perdure.with_declared(
        jsonb_build_object('flow_id', new_flow, 'flow', old.flow, 'input', encode(old.input, 'base64'))
    );
    new_key := coalesce(CASE WHEN p_version = old.version THEN old.exclusive_key END, declared ->> 'exclusive');
    INSERT INTO perdure.runs (
        id, workspace, flow_id, flow, version, created_at, priority, ready_at, limit_key, claim_reason, entries,
        has_dependents, replay_of, replay_depth, seed, tags, input, state, events_since, original_id, failure_of,
        deadline, exclusive_key, awaits_key, reason
    )
    SELECT p_new, workspace, new_flow, flow, p_version, clock_timestamp(),
           priority, CASE WHEN new_key IS NULL THEN now() END, p_limit_key,
           'replay', coalesce(p_entries, 0), p_children <> '{}', id, replay_depth + 1,
           CASE WHEN p_entries IS NULL THEN gen_random_uuid() ELSE seed END, tags, input,
           CASE WHEN p_entries IS NOT NULL THEN state END,
           CASE WHEN p_entries IS NOT NULL THEN coalesce(events_since, created_at) END,
           CASE WHEN p_entries IS NOT NULL THEN coalesce(original_id, id) END, failure_of,
           clock_timestamp() + coalesce(
               deadline - coalesce((SELECT first.created_at FROM perdure.runs first WHERE first.id = old.origin_id), created_at),
               make_interval(secs => (declared ->> 'deadline')::float8)
           ),
           new_key, CASE WHEN new_key IS NOT NULL THEN 'wait' END,
           CASE WHEN new_key IS NOT NULL THEN 'Waiting for its exclusive key' END
    FROM perdure.runs WHERE id = p_old;
    IF p_entries > 0 THEN
        INSERT INTO perdure.checkpoints VALUES (p_new, 0, p_entries, p_log);
    END IF;
    PERFORM perdure.recheck(p_new);
END $$;
