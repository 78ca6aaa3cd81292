-- Starts the flow that a failed run's `on_failure` names, if any, with the run's id and its error. Returns whether it did.
CREATE OR REPLACE FUNCTION perdure.start_on_failure(p_id uuid) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    failed record;
    handler perdure.flows;
    new_id uuid := gen_random_uuid();
    error bytea;
    input bytea;
BEGIN
    SELECT r.*, f.on_failure, f.on_failure_version INTO failed
    FROM perdure.runs r, LATERAL (SELECT * FROM perdure.flows WHERE id = r.flow_id LIMIT 1) f WHERE r.id = p_id;
    IF failed.on_failure IS NULL OR num_nonnulls(failed.failure_of, nullif(failed.outcome_of, p_id)) > 0 THEN
        RETURN false;
    END IF;
    -- Not by perdure.find_flow alone, which raises for a draft. If the flow is unknown, the run waits for a worker with it.
    IF failed.on_failure_version IS NULL AND NOT EXISTS (
        SELECT FROM perdure.graphs WHERE workspace = failed.workspace AND name = failed.on_failure AND active IS NULL
    ) THEN
        handler := perdure.find_flow(failed.workspace, failed.on_failure, NULL);
    END IF;
    handler.version := coalesce(handler.version, failed.on_failure_version, 1);
    handler.id := coalesce(handler.id, perdure.code_flow(failed.on_failure, handler.version));

    -- The input is put together in the error's own format. In MessagePack the error is a map, whose last member, the
    -- exception, is empty for a run and is no field of ErrorInfo.
    error := substr(failed.error, 2);
    IF get_byte(failed.error, 0) = 2 THEN
        input := '\x02' || convert_to(format('{"run_id": "%s", "error": ', p_id), 'UTF8') || error || '\x7d'::bytea;
    ELSE
        IF get_byte(error, 0) = 136 AND substr(error, length(error) - 10) = '\xa9'::bytea || 'exception'::bytea || '\xc0'::bytea THEN
            error := set_byte(substr(error, 1, length(error) - 11), 0, 135);
        END IF;
        input := '\x0182a6'::bytea || 'run_id'::bytea || '\xd924'::bytea || convert_to(p_id::text, 'UTF8')
            || '\xa5'::bytea || 'error'::bytea || error;
    END IF;

    IF failed.on_failure = ANY (failed.lineage || failed.flow) THEN
        PERFORM perdure.meter(failed.workspace, handler.id, 1, 0);
    END IF;
    PERFORM perdure.insert_runs(failed.workspace, jsonb_build_array(perdure.with_declared(jsonb_build_object(
        'id', new_id, 'flow_id', handler.id, 'flow', failed.on_failure, 'version', handler.version,
        'priority', failed.priority, 'tags', failed.tags, 'trace', failed.trace, 'input', encode(input, 'base64'),
        'lineage', ARRAY(SELECT DISTINCT unnest(failed.lineage || failed.flow))
    ))), false);
    UPDATE perdure.runs SET failure_of = p_id, root_id = coalesce(failed.root_id, p_id) WHERE id = new_id;
    PERFORM perdure.recheck(new_id);
    RETURN true;
END $$;
