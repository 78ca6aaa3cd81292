-- The timestamp for a count of microseconds since 1970, which is how logs hold time.
CREATE OR REPLACE FUNCTION perdure.instant(micros bigint) RETURNS timestamptz LANGUAGE sql STABLE
RETURN timestamptz 'epoch' + micros / 1000000 * interval '1 second' + micros % 1000000 * interval '1 microsecond';
