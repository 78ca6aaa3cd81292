-- perdure.create_runs, for a batch in which some run has an exclusive key.
CREATE OR REPLACE FUNCTION perdure.create_exclusive_runs(p_workspace text, p_runs jsonb) RETURNS uuid[] LANGUAGE plpgsql AS $$
DECLARE
    ids uuid[] := '{}';
    n jsonb;
    given uuid;
BEGIN
    PERFORM perdure.lock_keys(p_workspace, ARRAY(
        SELECT run ->> 'exclusive' FROM jsonb_array_elements(p_runs) run WHERE run ? 'exclusive'
    ));
    IF NOT p_runs @? '$[*] ? (@.overlap == "skip" || exists(@.debounce))' THEN
        ids := perdure.insert_runs(p_workspace, p_runs, true);
    ELSE
        -- One by one, since each may find the one before it.
        FOR n IN SELECT jsonb_array_elements(p_runs) LOOP
            given := NULL;
            IF n ? 'exclusive' AND NOT EXISTS (SELECT FROM perdure.runs WHERE workspace = p_workspace AND key = n ->> 'key') THEN
                given := CASE WHEN n ? 'debounce' THEN perdure.debounce(p_workspace, n) END;
                IF given IS NULL AND n ->> 'overlap' = 'skip' THEN
                    given := coalesce(
                        (SELECT coalesce(origin_id, id) FROM perdure.live_holder(p_workspace, n ->> 'exclusive')),
                        perdure.first_in_line(p_workspace, n ->> 'exclusive')
                    );
                END IF;
            END IF;
            ids := ids || coalesce(given, (perdure.insert_runs(p_workspace, jsonb_build_array(n), true))[1]);
        END LOOP;
    END IF;

    -- Once for each key. A run that was found by its idempotency key may have another, so a new run is preferred.
    PERFORM perdure.settle_key(p_workspace, key, id, replaces) FROM (
        SELECT DISTINCT ON (run ->> 'exclusive') run ->> 'exclusive' AS key, ids[place] AS id,
            coalesce(run ->> 'overlap' = 'replace', false) AS replaces
        FROM jsonb_array_elements(p_runs) WITH ORDINALITY listed (run, place) WHERE run ? 'exclusive'
        ORDER BY run ->> 'exclusive', ids[place] = (run ->> 'id')::uuid DESC, place DESC
    ) newest;
    RETURN ids;
END $$;
