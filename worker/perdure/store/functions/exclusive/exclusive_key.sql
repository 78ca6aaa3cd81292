-- The key for a value of an exclusive flow. model/inputs.py gives the same text.
CREATE OR REPLACE FUNCTION perdure.exclusive_key(p_flow text, p_value text) RETURNS text LANGUAGE sql STABLE
RETURN p_flow || '/' || CASE
    WHEN length(p_value) > 255 THEN left(p_value, 190) || '#' || encode(sha256(convert_to(p_value, 'UTF8')), 'hex')
    ELSE coalesce(p_value, '')
END;
