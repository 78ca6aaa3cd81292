-- Starts a run from SQL, for any language or a table's trigger. The run exists if and when the caller's transaction
-- commits.
CREATE OR REPLACE FUNCTION perdure.start(
    flow text, input jsonb DEFAULT '{}', key text DEFAULT NULL, version int DEFAULT NULL, priority int DEFAULT 0,
    delay interval DEFAULT NULL, tags text[] DEFAULT '{}', workspace text DEFAULT 'default'
) RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    f perdure.flows;
    path text[];
    problem text;
BEGIN
    PERFORM perdure.check_name(key, 'A key'), perdure.check_name(workspace, 'A workspace');
    PERFORM perdure.check_name(coalesce(tag, ''), 'A tag') FROM unnest(tags) tag;
    f := perdure.find_flow(workspace, flow, version);
    IF f.id IS NULL THEN
        RAISE 'There is no flow %. Start a worker that serves it first.', concat_ws('@', flow, version)
            USING ERRCODE = 'PD001';
    ELSIF jsonb_typeof(input) IS DISTINCT FROM 'object' THEN
        RAISE 'The input of % must be a JSON object of its arguments.', flow USING ERRCODE = 'PD003';
    END IF;
    problem := perdure.misnamed(input, f.input_schema);
    IF problem IS NOT NULL AND NOT EXISTS (
        SELECT FROM unnest(perdure.older_inputs(f)) older WHERE perdure.misnamed(input, older) IS NULL
    ) THEN
        RAISE 'The input does not fit %: %', flow, problem USING ERRCODE = 'PD003';
    END IF;

    path := string_to_array(f.exclusive, '.');
    IF path <> '{}' AND jsonb_typeof(input #> path) IN ('object', 'array') THEN
        RAISE '% is exclusive by "%", which must be one value, such as an id.', flow, f.exclusive USING ERRCODE = 'PD003';
    ELSIF EXISTS (
        SELECT FROM generate_series(2, cardinality(path)) depth
        WHERE jsonb_typeof(input #> path[:depth - 1]) = 'object' AND input #> path[:depth] IS NULL
    ) THEN
        RAISE '% is exclusive by "%", so its input must have that field.', flow, f.exclusive USING ERRCODE = 'PD003';
    END IF;

    path := string_to_array(f.concurrency_key, '.');
    RETURN (perdure.create_runs(workspace, jsonb_build_array(jsonb_build_object(
        'id', gen_random_uuid(), 'flow_id', f.id, 'flow', flow, 'version', f.version, 'key', key, 'priority', priority,
        'delay', extract(epoch FROM delay), 'tags', tags,
        'limit_key', left(coalesce(input -> path[1], f.input_schema -> 'properties' -> path[1] -> 'default') #>> path[2:], 255),
        'input', encode(perdure.json_value(input, 'The input', 16), 'base64')
    ))))[1];
END $$;
