-- Compatible with: 15

-- The W3C context of the trace in which the run, or its first ancestor, was started.
ALTER TABLE perdure.runs ADD COLUMN trace text;
