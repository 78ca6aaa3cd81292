-- Whether a suspension keeps a run from executing now.
CREATE OR REPLACE FUNCTION perdure.is_suspended(p_run uuid, p_workspace text, p_flow bigint) RETURNS bool LANGUAGE sql STABLE
RETURN (perdure.suspension_of(p_run, p_workspace, p_flow)).name IS NOT NULL;
