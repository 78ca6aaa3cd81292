-- Counts that a chain goes on in a flow that it has been in before, and trips that flow's breaker if this one chain
-- has passed the limit. p_counts has {"runs", "since"} under each flow's name, and the result is its new value.
CREATE OR REPLACE FUNCTION perdure.meter_chain(p_workspace text, p_flow bigint, p_counts jsonb)
RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    f record;
    runs int;
    since timestamptz;
BEGIN
    SELECT name, max_runs_per_minute INTO f FROM perdure.flows WHERE id = p_flow;
    runs := (p_counts -> f.name -> 'runs')::int + 1;
    since := perdure.instant((p_counts -> f.name -> 'since')::bigint);
    IF since IS NULL OR since < now() - interval '1 minute' THEN
        runs := 1;
        since := now();
    END IF;
    IF runs > f.max_runs_per_minute THEN
        PERFORM perdure.trip(
            p_workspace, f.name, format('it or its triggers started it more than %s times in a minute', f.max_runs_per_minute)
        );
        RETURN p_counts - f.name;  -- so that it has a whole allowance once the breaker is cleared
    END IF;
    RETURN p_counts || jsonb_build_object(f.name, jsonb_build_object('runs', runs, 'since', perdure.micros(since)));
END $$;
