-- The backlog of all flows together.
CREATE OR REPLACE FUNCTION perdure.backlog(OUT ready bigint, OUT unserved bigint, OUT limited bigint, OUT age float8)
LANGUAGE sql STABLE AS $$
    SELECT coalesce(sum(ready), 0), coalesce(sum(unserved), 0), coalesce(sum(limited), 0), coalesce(max(age), 0)
    FROM perdure.flow_backlogs()
$$;
