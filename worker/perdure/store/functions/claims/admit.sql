-- Picks up to p_want ready runs of a flow that has a concurrency or rate limit. A run counts against the concurrency
-- limit for as long as it is leased, so a crash cannot leak a permit.
--
-- A run that a limit holds back is marked with that limit's name, in `gate`. The index of ready runs is sorted by gate,
-- so a claim never reads the runs behind a full key, however many keys there are: `return_permit` puts the next one back
-- in the queue. A rate limit opens with time alone, so the first few runs behind each of those are read.
CREATE OR REPLACE FUNCTION perdure.admit(p_flow bigint, p_want int, p_build text, p_root uuid)
RETURNS uuid[] LANGUAGE plpgsql AS $$
DECLARE
    f perdure.flows := (SELECT known FROM perdure.flows known WHERE id = p_flow);
    candidate record;
    admitted uuid[] := '{}';
    used jsonb := '{}';  -- by gate, permits in use, those given out here included
    key_gate text;
    rate_gate text;
    closed text;
    suspended bool := EXISTS (SELECT FROM perdure.suspended_flows WHERE workspace > '' AND flow_id = p_flow);
BEGIN
    PERFORM perdure.lock_limits();
    FOR candidate IN
        WITH RECURSIVE gates AS (
            SELECT min(gate) AS gate FROM perdure.runs
            WHERE flow_id = f.id AND ready_at IS NOT NULL AND gate > '["rate"'  -- after every key's
            UNION ALL
            SELECT (SELECT min(gate) FROM perdure.runs
                    WHERE flow_id = f.id AND ready_at IS NOT NULL AND gate > gates.gate)
            FROM gates WHERE gates.gate IS NOT NULL
        )
        SELECT head.* FROM gates, LATERAL (
            SELECT id, workspace, limit_key, epoch, gate, priority, created_at FROM perdure.runs r
            WHERE flow_id = f.id AND ready_at IS NOT NULL AND gate = gates.gate
              AND perdure.claimable(r.id, r.root_id, r.diverged_builds, p_build, p_root)
            ORDER BY priority DESC, created_at LIMIT least(p_want, f.concurrency)
        ) head
        UNION ALL (
            SELECT id, workspace, limit_key, epoch, gate, priority, created_at FROM perdure.runs r
            WHERE flow_id = f.id AND ready_at IS NOT NULL AND gate = ''
              AND perdure.claimable(r.id, r.root_id, r.diverged_builds, p_build, p_root)
            ORDER BY priority DESC, created_at LIMIT 1000
        )
        ORDER BY priority DESC, created_at
    LOOP
        key_gate := CASE WHEN f.concurrency IS NOT NULL
            THEN perdure.key_gate(candidate.workspace, candidate.limit_key) END;
        rate_gate := CASE WHEN f.rate_count IS NOT NULL AND candidate.epoch = 0
            THEN jsonb_build_array('rate', candidate.workspace) END;
        IF NOT used ? key_gate THEN
            used := used || jsonb_build_object(key_gate, (
                SELECT count(*) FROM perdure.runs WHERE token IS NOT NULL
                  AND flow = f.name AND workspace = candidate.workspace AND limit_key = candidate.limit_key));
        END IF;
        IF NOT used ? rate_gate THEN
            used := used || jsonb_build_object(rate_gate, (
                SELECT count(*) FROM perdure.admissions
                WHERE flow = f.name AND workspace = candidate.workspace AND expires_at > clock_timestamp()));
        END IF;
        closed := CASE WHEN (used -> rate_gate)::int >= f.rate_count THEN rate_gate
                       WHEN (used -> key_gate)::int >= f.concurrency THEN key_gate END;
        CONTINUE WHEN closed = candidate.gate;
        PERFORM FROM perdure.runs WHERE id = candidate.id AND num_nonnulls(ready_at) = 1
            AND (coalesce(cleanup_until, deadline) <= now()) IS NOT TRUE FOR UPDATE SKIP LOCKED;
        CONTINUE WHEN NOT FOUND;
        CONTINUE WHEN suspended AND perdure.set_aside(ARRAY[candidate.id]) = '{}';
        IF closed IS NOT NULL THEN
            UPDATE perdure.runs SET gate = closed WHERE id = candidate.id;
            PERFORM set_config('perdure.gated', 'yes', true);  -- tells the daemon to claim again
            CONTINUE;
        END IF;
        IF key_gate IS NOT NULL THEN
            used := jsonb_set(used, ARRAY[key_gate], to_jsonb((used -> key_gate)::int + 1));
        END IF;
        IF rate_gate IS NOT NULL THEN
            used := jsonb_set(used, ARRAY[rate_gate], to_jsonb((used -> rate_gate)::int + 1));
            INSERT INTO perdure.admissions
            VALUES (candidate.workspace, f.name, clock_timestamp() + make_interval(secs => f.rate_period));
        END IF;
        admitted := admitted || candidate.id;
        EXIT WHEN cardinality(admitted) = p_want;
    END LOOP;
    RETURN admitted;
END $$;
