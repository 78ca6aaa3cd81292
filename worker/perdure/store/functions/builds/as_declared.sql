-- A flow's row as its newest live build declares it, or with none live, as the build p_otherwise does.
CREATE OR REPLACE FUNCTION perdure.as_declared(f perdure.flows, p_otherwise text) RETURNS perdure.flows
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN jsonb_populate_record(f, coalesce(
        (SELECT spec FROM perdure.live_builds(f.id) WHERE age = 1),
        (SELECT spec FROM perdure.declarations WHERE flow_id = f.id AND build = p_otherwise),
        '{}'
    ) - '{id,seen_at}'::text[]);
END $$;
