-- What perdure.run_summaries says of an unfinished run that is cancelling, follows another, or waits for its key.
CREATE OR REPLACE FUNCTION perdure.lifecycle_reason(r perdure.runs) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF r.cleanup_until IS NOT NULL THEN
        RETURN concat_ws('. ', 'Cleaning up: ' || rtrim(coalesce(r.cancel_reason, 'It passed its deadline'), '.'), CASE
            WHEN r.token IS NULL AND NOT perdure.is_served(r.flow_id)
                THEN format('No live worker serves %s version %s', r.flow, r.version)
            WHEN r.ready_at IS NOT NULL THEN 'Waiting for a free slot'
            ELSE r.reason
        END);
    ELSIF r.outcome_of IS NOT NULL THEN
        RETURN r.reason;
    END IF;
    RETURN format('Waiting for the exclusive key "%s"', rtrim(r.exclusive_key, '/'))
        || coalesce(', which run ' || perdure.key_holder(r.workspace, r.exclusive_key) || ' holds', '');
END $$;
