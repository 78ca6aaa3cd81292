-- Records a data table that a run has made.
CREATE OR REPLACE FUNCTION perdure.add_table(p_id text, p_run uuid, p_store text) RETURNS void LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO perdure.tables (id, run_id, store) VALUES (p_id, p_run, p_store) ON CONFLICT DO NOTHING;
    SELECT perdure.hold_tables(p_run, ARRAY[p_id]);
END;
