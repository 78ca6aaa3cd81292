-- Whether a stored input has all the fields in p_wanted: a list of objects with a `path`, the `values` that will do,
-- and perhaps a `text` that any such input holds. Looking for that is much quicker than following the path.
CREATE OR REPLACE FUNCTION perdure.input_has(p_input bytea, p_wanted jsonb) RETURNS bool
LANGUAGE plpgsql IMMUTABLE STRICT COST 10000 AS $$
DECLARE
    field jsonb;
    held jsonb;
BEGIN
    FOR place IN 0 .. jsonb_array_length(p_wanted) - 1 LOOP
        field := p_wanted -> place;
        IF position(convert_to(field ->> 'text', 'UTF8') IN p_input) = 0 THEN
            RETURN false;
        END IF;
        held := perdure.stored_field(p_input, string_to_array(field ->> 'path', '.'));
        IF held IS NULL OR NOT (field -> 'values') @> jsonb_build_array(held) THEN
            RETURN false;
        END IF;
    END LOOP;
    RETURN true;
END $$;
