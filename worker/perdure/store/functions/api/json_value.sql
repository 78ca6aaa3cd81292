-- Encodes JSON as a stored value, and raises if it is too large.
CREATE OR REPLACE FUNCTION perdure.json_value(p_value jsonb, p_what text, p_limit_mib int) RETURNS bytea LANGUAGE plpgsql AS $$
DECLARE
    value bytea := '\x02'::bytea || convert_to(coalesce(p_value, 'null')::text, 'UTF8');
BEGIN
    IF length(value) > p_limit_mib * 1048576 THEN
        RAISE '% is % bytes, past the limit of % MiB.', p_what, length(value), p_limit_mib USING ERRCODE = 'PD003';
    END IF;
    RETURN value;
END $$;
