-- The start `n`, with the exclusive key and the deadline that its flow declares. Python puts them there itself, unless
-- its code or its release is older than the flow's.
CREATE OR REPLACE FUNCTION perdure.with_declared(n jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    flow_id bigint := coalesce((n ->> 'flow_id')::bigint, perdure.code_flow(n ->> 'flow', (n ->> 'version')::int));
    f record;
    path text[];
    input bytea;
    value jsonb;
BEGIN
    SELECT exclusive, overlap, deadline INTO f FROM perdure.flows WHERE id = flow_id;
    IF f.deadline IS NOT NULL THEN
        n := jsonb_build_object('deadline', f.deadline) || n;
    END IF;
    IF f.exclusive IS NULL OR n ? 'exclusive' THEN
        RETURN n;
    ELSIF f.exclusive <> '' THEN
        path := string_to_array(f.exclusive, '.');
        input := decode(n ->> 'input', 'base64');
        value := coalesce(
            perdure.stored_field(input, path),
            (SELECT input_schema -> 'properties' -> path[1] -> 'default' #> path[2:] FROM perdure.flows WHERE id = flow_id)
        );
    END IF;
    RETURN n || jsonb_build_object('exclusive', perdure.exclusive_key(n ->> 'flow', value #>> '{}'), 'overlap', f.overlap);
END $$;
