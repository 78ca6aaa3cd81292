-- p_tags, and then those of the JSON array p_more that it lacks. Past the limit of 100, the first of p_tags give way.
CREATE OR REPLACE FUNCTION perdure.with_tags(p_tags text[], p_more jsonb) RETURNS text[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    merged text[];
BEGIN
    IF p_more IS NULL THEN
        RETURN p_tags;
    END IF;
    merged := p_tags || ARRAY(SELECT tag FROM jsonb_array_elements_text(p_more) tag WHERE tag <> ALL (p_tags));
    RETURN merged[greatest(1, cardinality(merged) - 99):];
END $$;
