-- Says which arguments an input lacks and which it has too many, by a flow's schema. NULL if there are none.
CREATE OR REPLACE FUNCTION perdure.misnamed(p_input jsonb, p_schema jsonb) RETURNS text LANGUAGE sql STABLE
RETURN (
    SELECT string_agg(sentence, ' ') FROM (
        SELECT format('"%s" is missing.', field) FROM jsonb_array_elements_text(p_schema -> 'required') field
        WHERE NOT p_input ? field
        UNION ALL
        SELECT format('It has no argument "%s".', field) FROM jsonb_object_keys(p_input) field
        WHERE NOT (p_schema -> 'properties' ? field OR (p_schema -> 'additionalProperties')::bool)
    ) problems (sentence)
);
