-- What a code flow is to be: what its newest live build declares. With none live, it is what the build that is
-- p_starting declares, or else the deployed build that last decided, so that `perdure run` leaves nothing behind.
CREATE OR REPLACE FUNCTION perdure.declared_spec(p_flow bigint, p_starting text) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce(
        (SELECT spec FROM perdure.live_builds(p_flow) WHERE age = 1),
        (SELECT spec FROM perdure.declarations WHERE flow_id = p_flow AND build = p_starting),
        (SELECT spec FROM perdure.declarations
         WHERE flow_id = p_flow AND deployed_at IS NOT NULL
         ORDER BY decided_at DESC NULLS LAST, seen_at DESC LIMIT 1),
        '{}'
    );
END $$;
