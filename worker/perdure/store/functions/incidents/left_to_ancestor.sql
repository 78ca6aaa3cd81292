-- Whether a replay by this filter should leave a child alone. A run's replay resumes the children that it awaited, and
-- they theirs, so the child's own replay would do its work twice. But whoever chooses by something that the ancestors
-- lack, such as the child's flow or step, means the child.
CREATE OR REPLACE FUNCTION perdure.left_to_ancestor(r perdure.runs, p_filter jsonb) RETURNS bool LANGUAGE plpgsql STABLE AS $$
BEGIN
    WHILE r.parent_id IS NOT NULL AND NOT r.detached LOOP
        SELECT * INTO r FROM perdure.runs WHERE id = perdure.latest(r.parent_id);
        EXIT WHEN r.id IS NULL OR r.status NOT IN ('failed', 'cancelled');
        IF r.flow = coalesce(p_filter ->> 'flow', r.flow) AND (
            NOT p_filter ?| '{queue,step,error,input}' OR perdure.keep_matching(r.workspace, p_filter, ARRAY[r.id]) <> '{}'
        ) THEN
            RETURN true;
        END IF;
    END LOOP;
    RETURN false;
END $$;
