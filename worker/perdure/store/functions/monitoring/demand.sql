-- The slots that could be in use now. It counts the held runs too: on the backlog alone, an autoscaler would take
-- workers away as soon as they keep up.
CREATE OR REPLACE FUNCTION perdure.demand() RETURNS bigint LANGUAGE sql STABLE SET enable_seqscan = off SET jit = off
RETURN (SELECT ready - unserved - limited FROM perdure.backlog()) + (SELECT count(*) FROM perdure.runs WHERE token IS NOT NULL);
