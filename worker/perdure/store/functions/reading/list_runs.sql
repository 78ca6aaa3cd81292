-- The list of runs as the client of release 0.1 asks for it.
CREATE OR REPLACE FUNCTION perdure.list_runs(
    p_workspace text, p_flow text, p_statuses perdure.status[], p_tag text, p_parent uuid, p_since timestamptz,
    p_before uuid, p_limit int, p_until timestamptz DEFAULT NULL
) RETURNS SETOF perdure.run_summaries LANGUAGE sql STABLE SET enable_seqscan = off SET jit = off AS $$
    SELECT run.* FROM unnest(perdure.match_runs(p_workspace, jsonb_build_object(
        'flow', p_flow, 'status', p_statuses, 'tag', p_tag, 'parent', p_parent, 'since', p_since, 'until', p_until
    ), p_before, p_limit)) WITH ORDINALITY page (id, place),
        LATERAL (SELECT * FROM perdure.run_summaries WHERE id = page.id LIMIT 1) run
    ORDER BY page.place
$$;
