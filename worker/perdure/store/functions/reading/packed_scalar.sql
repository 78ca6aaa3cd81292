-- The stored value at offset p_at as JSON, or NULL if it is a container, bytes, or text that Postgres cannot hold.
-- The extensions' codes are in docs/log-format.md.
CREATE OR REPLACE FUNCTION perdure.packed_scalar(p_data bytea, p_at int) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    head record := perdure.packed_head(p_data, p_at);
    content bytea := substr(p_data, head.body + 1, head.size);
    bits bigint;
    exponent int;
BEGIN
    IF head.kind = 'text' THEN
        RETURN CASE WHEN position('\x00' IN content) = 0 THEN to_jsonb(convert_from(content, 'UTF8')) END;
    ELSIF head.kind = 'small' THEN
        RETURN to_jsonb((get_byte(p_data, p_at) + 128) % 256 - 128);
    ELSIF head.kind = 'flag' THEN
        RETURN CASE get_byte(p_data, p_at) WHEN 194 THEN 'false' WHEN 195 THEN 'true' ELSE 'null' END;
    ELSIF head.kind = 'ext' THEN
        RETURN CASE
            WHEN get_byte(content, 0) IN (7, 10, 13) THEN perdure.packed_scalar(content, 1)  -- a decimal, date or path
            WHEN get_byte(content, 0) IN (9, 11) THEN perdure.packed_scalar(content, 2)      -- a time, before its zone
            WHEN get_byte(content, 0) = 8 THEN to_jsonb(encode(substr(content, 4), 'hex')::uuid)
        END;
    ELSIF head.kind NOT IN ('int', 'uint', 'float') THEN
        RETURN NULL;
    END IF;
    bits := ('x' || lpad(encode(content, 'hex'), 16, CASE WHEN head.kind = 'int' AND get_byte(content, 0) > 127 THEN 'f' ELSE '0' END))
        ::bit(64)::bigint;
    IF head.kind <> 'float' THEN
        RETURN to_jsonb(bits + CASE WHEN head.kind = 'uint' AND bits < 0 THEN 18446744073709551616 ELSE 0 END);
    END IF;
    exponent := (bits >> 52) & 2047;
    RETURN CASE WHEN exponent < 2047 THEN to_jsonb(  -- the last is that of infinity and NaN
        CASE WHEN bits < 0 THEN -1 ELSE 1 END * ((bits & 4503599627370495) + (least(exponent, 1)::bigint << 52))::float8
        * 2::float8 ^ (greatest(exponent, 1) - 1075)
    ) END;
END $$;
