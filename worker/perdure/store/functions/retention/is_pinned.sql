-- Whether retention must keep a run for the sake of a replay, a data table or a run that shares its outcome. A replay
-- may await the children that its original spawned, and a table is found through the run that made it.
CREATE OR REPLACE FUNCTION perdure.is_pinned(p_run uuid) RETURNS bool LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM perdure.runs WHERE replay_of = p_run) OR EXISTS (SELECT FROM perdure.tables WHERE run_id = p_run)
    OR EXISTS (SELECT FROM perdure.runs WHERE outcome_of = p_run AND id <> p_run);
