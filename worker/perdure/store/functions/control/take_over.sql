-- Makes p_parent the parent of those of p_children that are unfinished, and returns NULL. A child wakes only one parent
-- when it ends, so if another unfinished run has one of them, this changes nothing and returns that run.
CREATE OR REPLACE FUNCTION perdure.take_over(p_parent uuid, p_children uuid[]) RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    unfinished uuid[] := ARRAY(
        SELECT id FROM perdure.runs WHERE id = ANY (ARRAY(SELECT perdure.latest(child) FROM unnest(p_children) child))
          AND finished_at IS NULL ORDER BY id FOR UPDATE
    );
    rival uuid;
BEGIN
    SELECT parent.id INTO rival FROM unnest(unfinished) taken
    JOIN perdure.runs child ON child.id = taken
    JOIN perdure.runs parent ON parent.id = child.parent_id AND parent.finished_at IS NULL;
    IF rival IS NULL THEN
        UPDATE perdure.runs SET parent_id = p_parent WHERE id = ANY (unfinished);
    END IF;
    RETURN rival;
END $$;
