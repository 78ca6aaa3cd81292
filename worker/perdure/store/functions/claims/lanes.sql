-- Divides p_want claims among the flows that have ready runs and that this worker serves. It skips through the index
-- from one flow to the next, so it never reads the backlog of a flow that the worker cannot serve.
CREATE OR REPLACE FUNCTION perdure.lanes(p_worker text, p_want int) RETURNS perdure.lane[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    lowest bigint := (SELECT min(flow_id) FROM perdure.runs WHERE ready_at IS NOT NULL);
    sole perdure.lane;
BEGIN
    IF lowest IS NULL THEN
        RETURN '{}';
    END IF;
    SELECT f.id, p_want, num_nonnulls(f.concurrency, f.rate_count) > 0 INTO sole FROM perdure.flows f, perdure.workers w
    WHERE f.id = lowest AND w.id = p_worker AND perdure.serves(w, f)
      AND (SELECT min(flow_id) FROM perdure.runs WHERE ready_at IS NOT NULL AND flow_id > lowest) IS NULL;
    IF FOUND THEN
        RETURN ARRAY[sole];
    END IF;
    -- Each flow is listed twice. The first pass gives it as many claims as it has runs among the first p_want in the
    -- queue. The second lets it use the claims that other flows could not.
    RETURN ARRAY(
        WITH RECURSIVE ready AS (
            SELECT lowest AS id
            UNION ALL
            SELECT (SELECT min(flow_id) FROM perdure.runs WHERE ready_at IS NOT NULL AND flow_id > ready.id)
            FROM ready WHERE ready.id IS NOT NULL
        ), heads AS (
            SELECT ready.id, row_number() OVER (ORDER BY head.priority DESC, head.created_at) AS place
            FROM ready, LATERAL (
                (SELECT priority, created_at FROM perdure.runs
                 WHERE flow_id = ready.id AND ready_at IS NOT NULL AND gate = ''
                 ORDER BY priority DESC, created_at LIMIT p_want)
                UNION ALL
                (SELECT priority, created_at FROM perdure.runs
                 WHERE flow_id = ready.id AND ready_at IS NOT NULL AND gate > '' ORDER BY gate LIMIT 1)
            ) head
            WHERE (SELECT perdure.serves(w, f) FROM perdure.workers w, perdure.flows f
                   WHERE w.id = p_worker AND f.id = ready.id)
        ), shares AS (
            SELECT id, min(place) AS place, count(*) FILTER (WHERE place <= p_want) AS share FROM heads GROUP BY id
        )
        SELECT ROW(
            s.id, CASE pass WHEN 1 THEN s.share::int ELSE p_want END,
            (SELECT num_nonnulls(concurrency, rate_count) > 0 FROM perdure.flows WHERE id = s.id)
        )::perdure.lane
        FROM shares s, unnest('{1,2}'::int[]) pass ORDER BY pass, s.place
    );
END $$;
