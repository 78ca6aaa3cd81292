-- Whether a worker may claim a run. A build does not get a run on which it has diverged, and `perdure run` (p_root)
-- takes only the run that it started and that run's descendants.
CREATE OR REPLACE FUNCTION perdure.claimable(id uuid, root_id uuid, diverged_builds text[], p_build text, p_root uuid)
RETURNS bool LANGUAGE sql IMMUTABLE
RETURN (diverged_builds IS NULL OR p_build <> ALL (diverged_builds)) AND (p_root IS NULL OR coalesce(root_id, id) = p_root);
