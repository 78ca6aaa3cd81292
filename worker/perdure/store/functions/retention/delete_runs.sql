-- Deletes runs with all their rows, and marks their stored objects for deletion.
CREATE OR REPLACE FUNCTION perdure.delete_runs(p_runs uuid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- This goes first: it waits for a compaction that is under way, so that the next statement sees the file that it
    -- wrote.
    DELETE FROM perdure.unsealed WHERE run_id = ANY (p_runs);
    DELETE FROM perdure.checkpoints WHERE run_id = ANY (p_runs);
    DELETE FROM perdure.journal WHERE run_id = ANY (p_runs);
    PERFORM perdure.forget_output(p_runs);
    DELETE FROM perdure.claims WHERE run_id = ANY (p_runs);
    DELETE FROM perdure.inbox WHERE address = ANY (p_runs);
    -- An ask that a chain has yet to take outlives the run that it came to.
    UPDATE perdure.message_keys SET run_id = address WHERE run_id = ANY (p_runs) AND ask = 'sent'
      AND (SELECT true FROM perdure.runs WHERE id = address);
    DELETE FROM perdure.message_keys WHERE run_id = ANY (p_runs);
    -- While the original can be replayed, what its replays committed must be remembered.
    UPDATE perdure.receipts SET run_id = (SELECT original_id FROM perdure.runs WHERE id = run_id)
    WHERE run_id = ANY (ARRAY(
        SELECT r.id FROM perdure.runs r
        WHERE r.id = ANY (p_runs) AND (SELECT true FROM perdure.runs WHERE id = r.original_id)
    ));
    DELETE FROM perdure.receipts WHERE run_id = ANY (p_runs);
    DELETE FROM perdure.child_plans WHERE run_id = ANY (p_runs);
    UPDATE perdure.uploads SET noted_at = now(), due_at = now() WHERE run_id = ANY (p_runs);
    DELETE FROM perdure.runs WHERE id = ANY (p_runs);
END $$;
