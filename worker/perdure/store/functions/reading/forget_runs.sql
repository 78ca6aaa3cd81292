-- Deletes the tags, the failures and the audit trail of runs that were deleted.
CREATE OR REPLACE FUNCTION perdure.forget_runs() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
BEGIN
    DELETE FROM perdure.run_tags t USING gone, unnest(gone.tags) given
    WHERE (t.workspace, t.tag, t.created_at, t.run_id) = (gone.workspace, given, gone.created_at, gone.id);
    DELETE FROM perdure.failures WHERE run_id = ANY (ARRAY(SELECT id FROM gone WHERE status = 'failed'));
    DELETE FROM perdure.audit WHERE run_id = ANY (ARRAY(SELECT id FROM gone));
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER forgotten AFTER DELETE ON perdure.runs REFERENCING OLD TABLE AS gone FOR EACH STATEMENT
    EXECUTE FUNCTION perdure.forget_runs();
