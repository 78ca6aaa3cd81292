-- The run that holds an exclusive key: the first of its continue_as chain, as it was given to whoever started it.
CREATE OR REPLACE FUNCTION perdure.key_holder(p_workspace text, p_key text) RETURNS uuid LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT holder FROM perdure.exclusive_keys WHERE workspace = p_workspace AND key = p_key);
END $$;
