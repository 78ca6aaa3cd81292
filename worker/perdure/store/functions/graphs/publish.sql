-- Stores a version, which never changes afterwards, and returns its number. A document that equals the newest
-- version or the active one is not stored again, so that publishing on every deploy is harmless.
CREATE OR REPLACE FUNCTION perdure.publish(
    p_workspace text, p_spec jsonb, p_source text, p_document bytea, p_uses text[], p_activate bool
) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
    f perdure.flows := jsonb_populate_record(NULL::perdure.flows, p_spec);
    g perdure.graphs := perdure.lock_graph(p_workspace, f.name);
    newest int := (SELECT max(version) FROM perdure.flows WHERE name = f.name AND workspace = p_workspace);
BEGIN
    SELECT max(version) INTO f.version FROM perdure.flows
    WHERE name = f.name AND workspace = p_workspace AND version IN (newest, g.active)
      AND source = p_source AND document = p_document;
    IF f.version IS NULL THEN
        f.version := coalesce(newest, 0) + 1;
        INSERT INTO perdure.flows (
            workspace, name, version, queue, input_schema, timeout, concurrency, concurrency_key, rate_count,
            rate_period, max_runs_per_minute, spend_cap, spend_period, steps, triggers, isolation, source, document, uses,
            exclusive, overlap, deadline, on_failure
        ) VALUES (
            p_workspace, f.name, f.version, f.queue, f.input_schema, f.timeout, f.concurrency, f.concurrency_key,
            f.rate_count, f.rate_period, f.max_runs_per_minute, f.spend_cap, f.spend_period, f.steps, f.triggers,
            f.isolation, p_source, p_document, p_uses, f.exclusive, f.overlap, f.deadline, f.on_failure
        );
    END IF;
    -- A draft with other text is someone's unpublished work, and stays.
    UPDATE perdure.graphs SET active = f.version,
        draft = nullif(draft, p_source), drafted_at = CASE WHEN draft <> p_source THEN drafted_at END
    WHERE workspace = p_workspace AND name = f.name AND p_activate;
    RETURN f.version;
END $$;
