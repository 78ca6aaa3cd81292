-- Whether a run is cancelling, and its flow has yet to be told.
CREATE OR REPLACE FUNCTION perdure.is_untold(r perdure.runs) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    RETURN r.cleanup_until IS NOT NULL
        AND EXISTS (SELECT FROM perdure.inbox WHERE address = coalesce(r.origin_id, r.id) AND topic = 'cleanup');
END $$;
