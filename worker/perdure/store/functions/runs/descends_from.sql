-- Whether p_address, the first run of a chain, is r's parent, its parent's parent, and so on.
CREATE OR REPLACE FUNCTION perdure.descends_from(r perdure.runs, p_address uuid) RETURNS bool LANGUAGE plpgsql STABLE AS $$
DECLARE
    ancestor uuid := r.parent_id;
BEGIN
    WHILE ancestor <> p_address LOOP
        ancestor := (SELECT parent_id FROM perdure.runs WHERE id = ancestor);
    END LOOP;
    RETURN coalesce(ancestor = p_address, false);
END $$;
