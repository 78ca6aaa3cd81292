-- Inserts runs that have no parent, and returns their ids in order. Where a key is already taken, the id is that of the
-- run that has it. A run with an exclusive key is put in that key's line, and the caller sees to the rest.
--
-- Unless p_may_refuse, nobody could be told that the flow's breaker has tripped, so the run is made, and paused.
CREATE OR REPLACE FUNCTION perdure.insert_runs(p_workspace text, p_runs jsonb, p_may_refuse bool) RETURNS uuid[]
LANGUAGE plpgsql AS $$
DECLARE
    began timestamptz := clock_timestamp();
    inserted int;
    ids uuid[];
    refusal text;
BEGIN
    INSERT INTO perdure.runs (
        id, workspace, flow_id, flow, version, key, created_at, priority, ready_at, wake_at, limit_key, lineage, seed,
        tags, input, trace, deadline, exclusive_key, awaits_key, reason
    )
    SELECT n.id, p_workspace, coalesce(n.flow_id, perdure.code_flow(n.flow, n.version)), n.flow, n.version, n.key,
           began + (n.place - 1) * interval '1 microsecond', coalesce(n.priority, 0),
           CASE WHEN n.delay IS NULL AND n.exclusive IS NULL THEN began END, began + make_interval(secs => n.delay),
           coalesce(n.limit_key, ''), n.lineage, gen_random_uuid(), coalesce(n.tags, '{}'), decode(n.input, 'base64'),
           n.trace, began + make_interval(secs => n.deadline), n.exclusive,
           CASE WHEN n.exclusive IS NULL THEN NULL WHEN n.overlap = 'replace' AND p_may_refuse THEN 'replace' ELSE 'wait' END,
           CASE WHEN n.exclusive IS NOT NULL THEN 'Waiting for its exclusive key' END
    FROM ROWS FROM (jsonb_to_recordset(p_runs) AS (
        id uuid, flow_id bigint, flow text, version int, key text, priority int, delay float8, limit_key text,
        lineage text[], tags text[], input text, trace text, deadline float8, exclusive text, overlap text
    )) WITH ORDINALITY n (
        id, flow_id, flow, version, key, priority, delay, limit_key, lineage, tags, input, trace, deadline, exclusive,
        overlap, place
    )
    ORDER BY n.key  -- so that two callers with the same keys cannot deadlock
    ON CONFLICT (workspace, key) WHERE key IS NOT NULL DO NOTHING;
    GET DIAGNOSTICS inserted = ROW_COUNT;

    -- Most often no key is taken and no flow is closed.
    IF inserted = jsonb_array_length(p_runs) THEN
        SELECT ARRAY(SELECT (n ->> 'id')::uuid FROM jsonb_array_elements(p_runs) n) INTO ids
        WHERE NOT EXISTS (SELECT FROM perdure.breakers WHERE workspace = p_workspace AND reason IS NOT NULL)
          AND NOT EXISTS (SELECT FROM perdure.graphs WHERE workspace = p_workspace AND NOT enabled);
        IF FOUND THEN
            RETURN ids;
        END IF;
    END IF;

    SELECT array_agg(coalesce(taken.id, n.id) ORDER BY n.place), min(CASE
        WHEN taken.flow <> n.flow THEN
            format('The key "%s" belongs to run %s of flow %s, so it cannot start %s.', n.key, taken.id, taken.flow, n.flow)
        WHEN taken.id <> n.id THEN NULL
        WHEN b.reason IS NOT NULL THEN perdure.safety_pause(p_workspace, n.flow)
        WHEN NOT g.enabled THEN format('Flow %s is switched off. Switch it on with: perdure enable %s', n.flow, n.flow)
    END) INTO ids, refusal
    FROM ROWS FROM (jsonb_to_recordset(p_runs) AS (id uuid, flow text, key text)) WITH ORDINALITY n (id, flow, key, place)
    LEFT JOIN LATERAL (SELECT id, flow FROM perdure.runs WHERE workspace = p_workspace AND key = n.key LIMIT 1) taken ON true
    LEFT JOIN perdure.breakers b ON b.workspace = p_workspace AND b.flow = n.flow
    LEFT JOIN perdure.graphs g ON g.workspace = p_workspace AND g.name = n.flow;
    IF refusal IS NOT NULL AND NOT p_may_refuse THEN
        UPDATE perdure.runs SET status = 'paused', paused_by = 'safety', reason = refusal, ready_at = NULL
        WHERE id = ANY (ids) AND perdure.safety_pause(p_workspace, flow) IS NOT NULL;
    ELSIF refusal IS NOT NULL THEN
        RAISE '%', refusal USING ERRCODE = 'PD002';
    ELSIF inserted = 0 THEN
        PERFORM perdure.wait_for_standby(ids[1]);
    END IF;
    RETURN ids;
END $$;
