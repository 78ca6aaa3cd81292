-- What a trigger watches, as text. It identifies the trigger across the versions of its flow.
CREATE OR REPLACE FUNCTION perdure.trigger_source(p_workspace text, p_flow text, p_spec jsonb) RETURNS text LANGUAGE sql STABLE
RETURN CASE p_spec ->> 'type'
    WHEN 'webhook' THEN format('/hooks/%s/%s', p_workspace, p_flow)
    WHEN 'schedule' THEN concat_ws(' ', p_spec ->> 'cron', p_spec ->> 'timezone', 'every ' || CASE
        WHEN jsonb_typeof(p_spec -> 'every') = 'number' THEN trim_scale((p_spec -> 'every')::numeric) || 's'
        ELSE p_spec ->> 'every'
    END)
    ELSE coalesce(
        p_spec ->> 'url', p_spec ->> 'function', p_spec ->> 'imap',
        concat(nullif(p_workspace, 'default') || '/', coalesce(p_spec ->> 'address', p_flow || '@*'))
    )
END;
