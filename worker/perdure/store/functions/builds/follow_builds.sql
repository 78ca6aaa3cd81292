-- Gives each code flow the triggers, limits, queue and inputs of its newest live build. They are copied to its row, so
-- that claims and starts need not ask who is live. p_flows narrows it to some flows, and p_starting names a build whose
-- worker is about to be live.
CREATE OR REPLACE FUNCTION perdure.follow_builds(p_flows bigint[] DEFAULT NULL, p_starting text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    f perdure.flows;
    declared jsonb;
    wanted perdure.flows;
BEGIN
    p_flows := coalesce(p_flows, ARRAY(SELECT DISTINCT unnest(flows) FROM perdure.workers));
    -- In the order in which workers register them, so that the two cannot deadlock.
    FOR f IN SELECT * FROM perdure.flows WHERE id = ANY (p_flows) ORDER BY name, version LOOP
        CONTINUE WHEN jsonb_populate_record(f, perdure.declared_spec(f.id, p_starting) - '{id,seen_at}'::text[])
            IS NOT DISTINCT FROM f;
        -- It is worked out again under the lock, since the builds may have changed during the wait.
        SELECT * INTO f FROM perdure.flows WHERE id = f.id FOR NO KEY UPDATE;
        declared := perdure.declared_spec(f.id, p_starting);
        wanted := jsonb_populate_record(f, declared);
        UPDATE perdure.declarations SET decided_at = clock_timestamp() WHERE flow_id = f.id AND spec = declared;
        UPDATE perdure.flows SET
            queue = wanted.queue, input_schema = wanted.input_schema, timeout = wanted.timeout,
            concurrency = wanted.concurrency, concurrency_key = wanted.concurrency_key, rate_count = wanted.rate_count,
            rate_period = wanted.rate_period, max_runs_per_minute = wanted.max_runs_per_minute,
            spend_cap = wanted.spend_cap, spend_period = wanted.spend_period, steps = wanted.steps,
            triggers = wanted.triggers, exclusive = wanted.exclusive, overlap = wanted.overlap,
            deadline = wanted.deadline, on_failure = wanted.on_failure, on_failure_version = wanted.on_failure_version
        WHERE id = f.id;
    END LOOP;
END $$;
