-- Whether a worker is live and can execute a flow: it has the code flow, or every capability that the graph flow uses.
CREATE OR REPLACE FUNCTION perdure.serves(w perdure.workers, f perdure.flows) RETURNS bool LANGUAGE sql STABLE
RETURN w.live_until > now() AND w.slots > 0 AND CASE
    WHEN f.uses IS NULL THEN f.id = ANY (w.flows)
    ELSE f.uses <@ w.offers AND (w.queues = '{}' OR f.queue = ANY (w.queues))
END;
