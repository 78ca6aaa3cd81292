-- The name of the step with this key: `price` for `each/3/price#2`.
CREATE OR REPLACE FUNCTION perdure.step_name(p_key text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT split_part(split_part(p_key, '/', -1), '#', 1)
$$;
