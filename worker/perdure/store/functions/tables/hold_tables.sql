-- Records that a run needs these data tables, so that they do not expire. Its ancestors need them too, since a table
-- may be returned to them. The row lock keeps expire_tables from deciding on a table meanwhile.
CREATE OR REPLACE FUNCTION perdure.hold_tables(p_run uuid, p_tables text[]) RETURNS void LANGUAGE sql
BEGIN ATOMIC
    WITH RECURSIVE holders (id) AS (
        SELECT p_run
        UNION
        SELECT perdure.latest(r.parent_id) FROM holders JOIN perdure.runs r USING (id) WHERE r.parent_id IS NOT NULL
    ), kept AS (
        SELECT id FROM perdure.tables WHERE id = ANY (p_tables) AND NOT expired FOR SHARE
    )
    INSERT INTO perdure.table_holds (table_id, run_id)
    SELECT kept.id, holders.id FROM kept, holders ORDER BY 1, 2 ON CONFLICT DO NOTHING;
END;
