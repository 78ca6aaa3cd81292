-- The ids of up to p_limit runs that match a filter, newest first. For the next page, pass the last one as p_before.
CREATE OR REPLACE FUNCTION perdure.match_runs(p_workspace text, p_filter jsonb, p_before uuid, p_limit int) RETURNS uuid[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    batch int := least(p_limit, 10000);
    candidates uuid[];
    matches uuid[] := '{}';
BEGIN
    LOOP
        candidates := perdure.candidate_runs(p_workspace, p_filter, p_before, batch);
        matches := matches || perdure.keep_matching(p_workspace, p_filter, candidates);
        EXIT WHEN cardinality(matches) >= p_limit OR cardinality(candidates) < batch;
        p_before := candidates[batch];
        batch := least(4 * batch, 10000);
    END LOOP;
    RETURN matches[:p_limit];
END $$;
