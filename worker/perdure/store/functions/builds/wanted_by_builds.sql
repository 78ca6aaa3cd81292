-- Widens what a run asks of its inbox by the first signal of each topic that only another live build handles, so that
-- its worker notices such a signal in its turn. `newer` says whether there is a newer live build.
CREATE OR REPLACE FUNCTION perdure.wanted_by_builds(p_run uuid, INOUT wanted jsonb, OUT newer bool)
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    topics jsonb;
BEGIN
    SELECT coalesce(bool_or(b.newer), false), jsonb_object_agg(topic, 1) FILTER (WHERE topic IS NOT NULL) INTO newer, topics
    FROM perdure.runs r, perdure.better_builds(r.id, r.epoch, r.flow_id, r.build) b
    LEFT JOIN unnest(b.handlers) topic ON true
    WHERE r.id = p_run;
    IF topics IS NOT NULL THEN
        wanted := jsonb_set(wanted, '{inbox}', topics || (wanted -> 'inbox'));
    END IF;
END $$;
