-- Adds to what a flow's safety breaker counts (runs started by its triggers or by itself, and money spent), and trips
-- the breaker if a limit is passed.
CREATE OR REPLACE FUNCTION perdure.meter(p_workspace text, p_flow bigint, p_runs int, p_spend numeric)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    f perdure.flows;
    b perdure.breakers;
BEGIN
    SELECT * INTO f FROM perdure.flows WHERE id = p_flow;
    PERFORM perdure.lock_limits();
    INSERT INTO perdure.breakers (workspace, flow) VALUES (p_workspace, f.name) ON CONFLICT DO NOTHING;
    SELECT * INTO b FROM perdure.breakers WHERE workspace = p_workspace AND flow = f.name;
    IF b.runs_since < now() - interval '1 minute' THEN
        b.runs := 0;
        b.runs_since := now();
    END IF;
    IF b.spent_since < now() - make_interval(secs => f.spend_period) THEN
        b.spent := 0;
        b.spent_since := now();
    END IF;
    UPDATE perdure.breakers SET
        runs = b.runs + p_runs, runs_since = b.runs_since, spent = b.spent + p_spend, spent_since = b.spent_since,
        reason = coalesce(reason, CASE
            WHEN b.runs + p_runs > f.max_runs_per_minute
                THEN format('it or its triggers started it more than %s times in a minute', f.max_runs_per_minute)
            WHEN b.spent + p_spend >= f.spend_cap::numeric
                THEN format('it has spent %s of its cap of %s', trim_scale(b.spent + p_spend), f.spend_cap)
        END)
    WHERE workspace = p_workspace AND flow = f.name;
END $$;
