-- Makes a row for each code flow that has none. Triggers are left out, since only a worker's build may have any.
CREATE OR REPLACE FUNCTION perdure.add_flows(p_specs jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.flows (
        name, version, queue, input_schema, timeout, concurrency, concurrency_key, rate_count, rate_period,
        max_runs_per_minute, spend_cap, spend_period, steps, exclusive, overlap, deadline, on_failure, on_failure_version
    )
    SELECT name, version, queue, input_schema, timeout, concurrency, concurrency_key, rate_count, rate_period,
        max_runs_per_minute, spend_cap, spend_period, steps, exclusive, overlap, deadline, on_failure, on_failure_version
    FROM jsonb_populate_recordset(NULL::perdure.flows, p_specs) ORDER BY name, version
    ON CONFLICT DO NOTHING;
END $$;
