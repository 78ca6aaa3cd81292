-- Divides claims among the flows that have ready runs and that this worker serves: p_want_shared among those whose runs
-- share processes, and p_want among the others. It skips through the index from one flow to the next, so it never reads
-- the backlog of a flow that the worker cannot serve.
CREATE OR REPLACE FUNCTION perdure.lanes(p_worker text, p_want int, p_want_shared int)
RETURNS perdure.lane[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    lowest bigint := (SELECT min(flow_id) FROM perdure.runs WHERE ready_at IS NOT NULL);
    most int := greatest(p_want, p_want_shared);
    sole perdure.lane;
BEGIN
    IF lowest IS NULL THEN
        RETURN '{}';
    END IF;
    SELECT f.id, most, num_nonnulls(f.concurrency, f.rate_count) > 0, perdure.shares(w, f) INTO sole
    FROM perdure.flows f, perdure.workers w
    WHERE f.id = lowest AND w.id = p_worker AND perdure.serves(w, f)
      AND (SELECT min(flow_id) FROM perdure.runs WHERE ready_at IS NOT NULL AND flow_id > lowest) IS NULL;
    IF FOUND THEN
        RETURN ARRAY[sole];
    END IF;
    -- Each flow is listed twice. The first pass gives it as many claims as it has runs at the front of the queue of
    -- its kind. The second lets it use the claims that other flows could not.
    RETURN ARRAY(
        WITH RECURSIVE ready AS (
            SELECT lowest AS id
            UNION ALL
            SELECT (SELECT min(flow_id) FROM perdure.runs WHERE ready_at IS NOT NULL AND flow_id > ready.id)
            FROM ready WHERE ready.id IS NOT NULL
        ), fronts AS (
            SELECT ready.id, kind.shared, kind.limited,
                   row_number() OVER (PARTITION BY kind.shared ORDER BY head.priority DESC, head.created_at) AS place
            FROM ready, LATERAL (
                SELECT perdure.shares(w, f) AS shared, num_nonnulls(f.concurrency, f.rate_count) > 0 AS limited
                FROM perdure.workers w, perdure.flows f WHERE w.id = p_worker AND f.id = ready.id AND perdure.serves(w, f)
                LIMIT 1
            ) kind, LATERAL (
                (SELECT priority, created_at FROM perdure.runs
                 WHERE flow_id = ready.id AND ready_at IS NOT NULL AND gate = ''
                 ORDER BY priority DESC, created_at LIMIT CASE WHEN kind.shared THEN p_want_shared ELSE p_want END)
                UNION ALL
                (SELECT priority, created_at FROM perdure.runs
                 WHERE flow_id = ready.id AND ready_at IS NOT NULL AND gate > '' ORDER BY gate LIMIT 1)
            ) head
        ), shares AS (
            SELECT id, shared, limited, min(place) AS place,
                   count(*) FILTER (WHERE place <= CASE WHEN shared THEN p_want_shared ELSE p_want END) AS share
            FROM fronts GROUP BY id, shared, limited
        )
        SELECT ROW(s.id, CASE pass WHEN 1 THEN s.share::int ELSE most END, s.limited, s.shared)::perdure.lane
        FROM shares s, unnest('{1,2}'::int[]) pass ORDER BY pass, s.place
    );
END $$;
