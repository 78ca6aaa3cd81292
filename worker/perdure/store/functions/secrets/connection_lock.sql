-- The key of a connection's advisory lock. A run that asks for the connection and a person who provides it both take
-- this lock first, so one of them always sees the other's write.
CREATE OR REPLACE FUNCTION perdure.connection_lock(p_workspace text, p_name text) RETURNS bigint LANGUAGE sql IMMUTABLE
RETURN hashtextextended(p_name, hashtextextended(p_workspace, 0));
