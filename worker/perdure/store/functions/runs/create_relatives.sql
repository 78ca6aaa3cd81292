-- Starts children of run r, or the run that continues it. Each of p_runs says whether it is `detached`. If a flow's
-- breaker has tripped, its new run is created paused. It cannot be refused, because r has already logged that it
-- started it.
--
-- A continuation keeps its chain's deadline, and its exclusive key unless it has one of its own. A run with another key
-- is put in that key's line. Those runs are returned, and the caller must call perdure.join_line for each.
CREATE OR REPLACE FUNCTION perdure.create_relatives(r perdure.runs, p_runs jsonb[], p_continues bool)
RETURNS uuid[] LANGUAGE plpgsql AS $$
DECLARE
    new_lineage text[] := ARRAY(SELECT DISTINCT unnest(r.lineage || r.flow));
    own_tags text[] := (SELECT tags FROM perdure.runs WHERE id = r.id);  -- this commit may have added one
    n jsonb;
    f perdure.flows;
    held text;
    prepared jsonb[] := '{}';
    in_line uuid[];
BEGIN
    FOREACH n IN ARRAY p_runs LOOP
        -- A fan-out has thousands of one flow.
        IF (n ->> 'flow', (n ->> 'version')::int, coalesce((n ->> 'flow_id')::bigint, f.id))
            IS DISTINCT FROM (f.name, f.version, f.id) OR (f.workspace <> '' AND NOT n ? 'flow_id')
        THEN
            f.id := coalesce((n ->> 'flow_id')::bigint, perdure.code_flow(n ->> 'flow', (n ->> 'version')::int));
            SELECT * INTO f FROM perdure.flows WHERE id = f.id;
            held := perdure.safety_pause(r.workspace, f.name);
        END IF;
        IF f.name = ANY (new_lineage) AND NOT p_continues THEN  -- each chain has its own count: perdure.meter_chain
            PERFORM perdure.meter(r.workspace, f.id, 1, 0);
            held := perdure.safety_pause(r.workspace, f.name);
        END IF;
        IF f.exclusive IS NOT NULL OR f.deadline IS NOT NULL THEN
            n := perdure.with_declared(n);
        END IF;
        prepared := prepared || (n || jsonb_build_object('flow_id', f.id, 'held', held));
    END LOOP;

    WITH made AS (
        INSERT INTO perdure.runs (
            id, workspace, flow_id, flow, version, status, reason, paused_by, created_at, priority, ready_at, limit_key,
            started_by, parent_id, detached, root_id, origin_id, lineage, replay_depth, has_dependents, seed, tags, input,
            state, trace, wake_at, not_before, deadline, exclusive_key, awaits_key, failure_of, original_id
        )
        SELECT
            x.id, r.workspace, x.flow_id, x.flow, x.version,
            CASE WHEN x.held IS NULL THEN 'pending' ELSE 'paused' END::perdure.status,
            coalesce(x.held, CASE WHEN awaits IS NOT NULL THEN 'Waiting for its exclusive key' END),
            CASE WHEN x.held IS NOT NULL THEN 'safety' END, began + place * interval '1 microsecond',
            coalesce(x.priority, r.priority), CASE WHEN num_nonnulls(x.held, awaits, x.delay) = 0 THEN now() END,
            coalesce(x.limit_key, ''), CASE WHEN p_continues THEN r.started_by ELSE r.id END,
            CASE WHEN p_continues THEN r.parent_id ELSE coalesce(r.origin_id, r.id) END, x.detached,
            coalesce(r.root_id, r.id), CASE WHEN p_continues THEN coalesce(r.origin_id, r.id) END, new_lineage,
            r.replay_depth, p_continues AND r.has_dependents, x.seed, perdure.with_tags(own_tags, x.tags),
            decode(x.input, 'base64'), CASE WHEN p_continues AND x.flow = r.flow THEN r.state END, r.trace,
            CASE WHEN x.held IS NULL THEN due END, CASE WHEN x.held IS NOT NULL THEN due END,
            least(CASE WHEN p_continues THEN r.deadline END, began + make_interval(secs => x.deadline)),
            new_key, awaits, CASE WHEN p_continues THEN r.failure_of END, CASE WHEN NOT p_continues THEN r.original_id END
        FROM clock_timestamp() began, unnest(prepared) WITH ORDINALITY given (run, place), jsonb_to_record(run) x (
            id uuid, flow_id bigint, flow text, version int, held text, priority int, delay float8, limit_key text,
            detached bool, seed uuid, tags jsonb, input text, deadline float8, exclusive text, overlap text
        ), LATERAL (
            SELECT coalesce(x.exclusive, CASE WHEN p_continues THEN r.exclusive_key END) AS new_key,
                   began + make_interval(secs => x.delay) AS due
        ) derived, LATERAL (
            SELECT CASE WHEN NOT p_continues THEN x.overlap WHEN new_key IS DISTINCT FROM r.exclusive_key THEN 'wait' END
        ) line (awaits)
        RETURNING id, created_at, awaits_key
    )
    SELECT ARRAY(SELECT id FROM made WHERE awaits_key IS NOT NULL ORDER BY created_at) INTO in_line;
    RETURN in_line;
END $$;
