-- Records what a starting worker's build says of its flows, and returns their rows. p_deployed is false for
-- `perdure run`. The build has a say from its worker's first heartbeat on.
CREATE OR REPLACE FUNCTION perdure.register_build(p_build text, p_specs jsonb, p_deployed bool)
RETURNS SETOF perdure.flows LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    declared jsonb;
    f perdure.flows;
    ids bigint[] := '{}';
BEGIN
    -- Row by row in one order, so that two workers that start together cannot deadlock.
    FOR declared IN SELECT one FROM jsonb_array_elements(p_specs) one ORDER BY one ->> 'name', (one -> 'version')::int LOOP
        PERFORM perdure.add_flows(jsonb_build_array(declared));
        UPDATE perdure.flows SET seen_at = CASE WHEN p_deployed THEN now() ELSE seen_at END
        WHERE name = declared ->> 'name' AND workspace = '' AND version = (declared -> 'version')::int
        RETURNING * INTO f;
        INSERT INTO perdure.declarations AS d VALUES (f.id, p_build, declared, CASE WHEN p_deployed THEN now() END)
        ON CONFLICT (flow_id, build) DO UPDATE SET
            spec = excluded.spec, deployed_at = coalesce(d.deployed_at, excluded.deployed_at), seen_at = now();
        DELETE FROM perdure.declarations
        WHERE flow_id = f.id AND seen_at < now() - interval '90 days'
          AND build NOT IN (SELECT build FROM perdure.workers);
        ids := ids || f.id;
        RETURN NEXT f;
    END LOOP;
    PERFORM perdure.follow_builds(ids, p_build);
END $$;
