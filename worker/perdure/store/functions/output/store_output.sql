-- Applies one effect of model/output.py. It is called only for a write that has passed the fence in perdure.exchange.
CREATE OR REPLACE FUNCTION perdure.store_output(p_run uuid, p_address uuid, e jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    source text := coalesce(e ->> 'step', '');
BEGIN
    IF e ->> 'do' = 'publish' THEN
        INSERT INTO perdure.stream_items (address, run_id, name, step, place, value)
        VALUES (p_address, p_run, e ->> 'name', source, e ->> 'place', decode(e ->> 'value', 'base64'))
        ON CONFLICT (run_id, md5(step), place) DO NOTHING;
    ELSIF e ->> 'do' = 'reset' THEN
        INSERT INTO perdure.stream_items (address, run_id, name, step)
        SELECT p_address, p_run, name, source FROM perdure.stream_items WHERE run_id = p_run AND md5(step) = md5(source)
        GROUP BY name HAVING max(id) = max(id) FILTER (WHERE value IS NOT NULL);
    ELSIF e ? 'value' THEN
        INSERT INTO perdure.progress VALUES (p_run, source, decode(e ->> 'value', 'base64'), clock_timestamp())
        ON CONFLICT (run_id, md5(step)) DO UPDATE SET value = excluded.value, saved_at = excluded.saved_at;
    ELSE
        DELETE FROM perdure.progress WHERE run_id = p_run AND md5(step) = md5(source);
    END IF;
END $$;
