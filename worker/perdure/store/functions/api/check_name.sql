-- Raises unless the text can be a name. NULL passes.
CREATE OR REPLACE FUNCTION perdure.check_name(p_name text, p_what text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF p_name = '' OR length(p_name) > 255 OR p_name ~ '[\x01-\x1f\x7f]' THEN
        RAISE '% must be 1 to 255 printable characters.', p_what USING ERRCODE = 'PD003';
    END IF;
END $$;
