-- Puts the first p_count runs behind a gate back in the queue, where `admit` judges them again. Returns how many.
CREATE OR REPLACE FUNCTION perdure.ungate(p_flow bigint, p_gate text, p_count int) RETURNS int LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    ungated int;
BEGIN
    UPDATE perdure.runs SET gate = '' WHERE id = ANY (ARRAY(
        SELECT id FROM perdure.runs WHERE flow_id = p_flow AND ready_at IS NOT NULL AND gate = p_gate COLLATE "default"
        ORDER BY priority DESC, created_at LIMIT p_count FOR UPDATE SKIP LOCKED
    ));
    GET DIAGNOSTICS ungated = ROW_COUNT;
    RETURN ungated;
END $$;
