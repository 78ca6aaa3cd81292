-- How many of these runs have failed since the last that completed. They are given newest first.
CREATE OR REPLACE FUNCTION perdure.failed_in_a_row(p_runs uuid[]) RETURNS int LANGUAGE plpgsql STABLE AS $$
DECLARE
    run uuid;
    ended perdure.status;
    failed int := 0;
BEGIN
    FOREACH run IN ARRAY coalesce(p_runs, '{}') LOOP
        ended := (SELECT status FROM perdure.runs WHERE id = perdure.latest(run));
        EXIT WHEN ended = 'completed';
        failed := failed + (ended IS NOT DISTINCT FROM 'failed')::int;
    END LOOP;
    RETURN failed;
END $$;
