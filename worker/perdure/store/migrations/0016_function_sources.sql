-- Compatible with: 15

-- Set in the newest row: the revision of the functions and views that are installed, and a digest of each one's source.
ALTER TABLE perdure.migrations ADD COLUMN functions jsonb;
