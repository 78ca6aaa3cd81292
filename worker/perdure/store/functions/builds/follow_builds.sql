-- Gives each code flow the triggers, limits, queue and inputs of its newest live build. They are copied to its row, so
-- that claims and starts need not ask who is live. A flow with no live build stays as it was, or else takes those of
-- the build that is p_starting. p_flows narrows it to some flows.
CREATE OR REPLACE FUNCTION perdure.follow_builds(p_flows bigint[] DEFAULT NULL, p_starting text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    f perdure.flows;
    wanted perdure.flows;
BEGIN
    p_flows := coalesce(p_flows, ARRAY(SELECT DISTINCT unnest(flows) FROM perdure.workers WHERE live_until > now()));
    -- In the order in which workers register them, so that the two cannot deadlock.
    FOR f IN SELECT * FROM perdure.flows WHERE id = ANY (p_flows) ORDER BY name, version LOOP
        CONTINUE WHEN perdure.as_declared(f, p_starting) IS NOT DISTINCT FROM f;
        -- It is worked out again under the lock, since the builds may have changed during the wait.
        SELECT * INTO f FROM perdure.flows WHERE id = f.id FOR NO KEY UPDATE;
        wanted := perdure.as_declared(f, p_starting);
        UPDATE perdure.flows SET
            queue = wanted.queue, input_schema = wanted.input_schema, timeout = wanted.timeout,
            concurrency = wanted.concurrency, concurrency_key = wanted.concurrency_key, rate_count = wanted.rate_count,
            rate_period = wanted.rate_period, max_runs_per_minute = wanted.max_runs_per_minute,
            spend_cap = wanted.spend_cap, spend_period = wanted.spend_period, steps = wanted.steps,
            triggers = wanted.triggers
        WHERE id = f.id;
    END LOOP;
END $$;
