-- The scalar at a path in a stored value, as JSON, or NULL if there is none. A path holds the names of fields and the
-- places in lists. This lets a query look into inputs and errors with nothing stored twice, so it also works on the
-- runs of earlier releases. docs/log-format.md has the layout.
CREATE OR REPLACE FUNCTION perdure.stored_field(p_value bytea, p_path text[]) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    data bytea := substr(p_value, 2);
    at int := 0;
    head record;
    name record;
BEGIN
    IF substr(p_value, 1, 1) = '\x02' THEN
        RETURN convert_from(data, 'UTF8')::jsonb #> p_path;
    ELSIF substr(p_value, 1, 1) <> '\x01' THEN
        RETURN NULL;
    END IF;
    <<descent>>
    LOOP
        head := perdure.packed_head(data, at);
        IF head.kind = 'ext' AND get_byte(data, head.body) = 1 THEN  -- a tuple
            at := head.body + 1;
        ELSIF head.kind = 'ext' AND get_byte(data, head.body) = 5 THEN  -- an object: its class's name, then its fields
            at := perdure.packed_end(data, head.body + 2, 1);
            IF substr(data, at + 1, 6) = '\x81a4'::bytea || 'root' AND p_path[1] IS DISTINCT FROM 'root' THEN
                at := at + 6;  -- it only labels one value, such as an enum's member
            END IF;
        ELSIF p_path = '{}' THEN
            RETURN perdure.packed_scalar(data, at);
        ELSIF head.kind = 'array' AND (CASE WHEN p_path[1] ~ '^[0-9]{1,9}$' THEN p_path[1]::int END) < head.size THEN
            at := perdure.packed_end(data, head.body, p_path[1]::int);
            p_path := p_path[2:];
        ELSIF head.kind = 'map' THEN
            at := head.body;
            FOR item IN 1 .. head.size / 2 LOOP
                name := perdure.packed_head(data, at);
                at := name.body + name.size;
                IF substr(data, name.body + 1, name.size) = convert_to(p_path[1], 'UTF8') THEN
                    p_path := p_path[2:];
                    CONTINUE descent;
                END IF;
                at := perdure.packed_end(data, at, 1);
            END LOOP;
            RETURN NULL;
        ELSE
            RETURN NULL;
        END IF;
    END LOOP;
END $$;
