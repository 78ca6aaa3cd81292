-- Whether a worker puts the runs of a flow in shared processes.
CREATE OR REPLACE FUNCTION perdure.shares(w perdure.workers, f perdure.flows) RETURNS bool LANGUAGE sql IMMUTABLE
RETURN f.id = ANY (w.shared_flows) OR f.isolation IS NOT DISTINCT FROM 'shared';
