-- Reads the head of the MessagePack value that begins at offset p_at. Its content begins at `body`. `size` is the number
-- of values in a map or an array, and of bytes in anything else. Past the end of the data, `kind` is NULL.
CREATE OR REPLACE FUNCTION perdure.packed_head(p_data bytea, p_at int, OUT kind text, OUT body int, OUT size int)
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    tag int;
    width int := 0;  -- of the length that follows the tag
BEGIN
    IF p_at >= length(p_data) THEN
        RETURN;
    END IF;
    tag := get_byte(p_data, p_at);
    CASE
        WHEN tag BETWEEN 160 AND 191 THEN kind := 'text';   size := tag - 160;
        WHEN tag < 128 OR tag >= 224 THEN kind := 'small';  size := 0;
        WHEN tag < 144               THEN kind := 'map';    size := tag - 128;
        WHEN tag < 160               THEN kind := 'array';  size := tag - 144;
        WHEN tag < 196               THEN kind := 'flag';   size := 0;  -- null, false or true
        WHEN tag < 199               THEN kind := 'bytes';  width := 1 << (tag - 196);
        WHEN tag < 202               THEN kind := 'ext';    width := 1 << (tag - 199);
        WHEN tag < 204               THEN kind := 'float';  size := 4 << (tag - 202);
        WHEN tag < 208               THEN kind := 'uint';   size := 1 << (tag - 204);
        WHEN tag < 212               THEN kind := 'int';    size := 1 << (tag - 208);
        WHEN tag < 217               THEN kind := 'ext';    size := 1 << (tag - 212);
        WHEN tag < 220               THEN kind := 'text';   width := 1 << (tag - 217);
        WHEN tag < 222               THEN kind := 'array';  width := 2 << (tag - 220);
        ELSE                              kind := 'map';    width := 2 << (tag - 222);
    END CASE;
    body := p_at + 1 + width;
    IF width > 0 THEN
        size := ('x' || lpad(encode(substr(p_data, p_at + 2, width), 'hex'), 8, '0'))::bit(32)::int;
    END IF;
    -- A map has a key and a value for each item, and an extension begins with its code.
    size := CASE kind WHEN 'map' THEN 2 * size WHEN 'ext' THEN size + 1 ELSE size END;
END $$;
