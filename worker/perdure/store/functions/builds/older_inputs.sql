-- The input schemas of a flow's live builds, where they differ from the one in its row.
CREATE OR REPLACE FUNCTION perdure.older_inputs(f perdure.flows) RETURNS jsonb[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT DISTINCT spec -> 'input_schema' FROM perdure.live_builds(f.id)
        WHERE executes AND spec -> 'input_schema' <> f.input_schema
    );
END $$;
