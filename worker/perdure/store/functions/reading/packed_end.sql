-- The offset that follows p_count MessagePack values, of which the first begins at p_at.
CREATE OR REPLACE FUNCTION perdure.packed_end(p_data bytea, p_at int, p_count int) RETURNS int
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    head record;
BEGIN
    WHILE p_count > 0 AND p_at IS NOT NULL LOOP
        head := perdure.packed_head(p_data, p_at);
        IF head.kind IN ('map', 'array') THEN
            p_at := head.body;
            p_count := p_count - 1 + head.size;
        ELSE
            p_at := head.body + head.size;
            p_count := p_count - 1;
        END IF;
    END LOOP;
    RETURN p_at;
END $$;
