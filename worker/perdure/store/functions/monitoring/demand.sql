-- For autoscalers: the runs that have, or are ready for, a process of their own.
CREATE OR REPLACE FUNCTION perdure.demand() RETURNS bigint LANGUAGE sql STABLE
RETURN perdure.slot_demand(false);
