-- How many entries a run's log has. `entries` is the column of its row, which stands still while the run is held.
CREATE OR REPLACE FUNCTION perdure.log_length(p_id uuid, p_entries int) RETURNS int LANGUAGE sql STABLE
SET enable_seqscan = off
RETURN coalesce((SELECT entries FROM perdure.heads WHERE run_id = p_id), p_entries);
