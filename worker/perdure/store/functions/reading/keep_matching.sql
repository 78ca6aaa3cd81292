-- Those of p_runs that match a filter, in the order given. This is what each filter means; model/filters.py makes them.
-- The step '-' stands for a failure outside any step.
CREATE OR REPLACE FUNCTION perdure.keep_matching(p_workspace text, p_filter jsonb, p_runs uuid[]) RETURNS uuid[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    f perdure.run_filter := jsonb_populate_record(NULL::perdure.run_filter, p_filter);
    in_queue bigint[] := CASE WHEN f.queue IS NOT NULL THEN ARRAY(SELECT id FROM perdure.flows WHERE queue = f.queue) END;
BEGIN
    RETURN ARRAY(
        SELECT r.id FROM unnest(p_runs) WITH ORDINALITY given (id, place),
            LATERAL (SELECT * FROM perdure.runs WHERE id = given.id LIMIT 1) r
        WHERE r.workspace = p_workspace
          AND (f.flow IS NULL OR r.flow = f.flow)
          AND (f.queue IS NULL OR r.flow_id = ANY (in_queue))
          AND (f.status IS NULL OR r.status = ANY (f.status))
          AND (f.parent IS NULL OR r.parent_id = coalesce((SELECT origin_id FROM perdure.runs WHERE id = f.parent), f.parent))
          AND (f.tag IS NULL OR f.tag = ANY (r.tags))
          AND (f.since IS NULL OR r.created_at >= f.since)
          AND (f.until IS NULL OR r.created_at < f.until)
          AND (f.ended_since IS NULL OR r.finished_at >= f.ended_since)
          AND (num_nonnulls(f.step, f.error, f.retrying) = 0 OR (
              SELECT true FROM perdure.troubles t
              WHERE t.run_id = r.id AND (f.retrying IS NULL OR t.retrying)
                AND (f.step IS NULL OR f.step IN (t.step, t.key)) AND (f.error IS NULL OR t.code = f.error)
              LIMIT 1
          ))
          AND (f.input IS NULL OR perdure.input_has(r.input, f.input))
        ORDER BY given.place
    );
END $$;
