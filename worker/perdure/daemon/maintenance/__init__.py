"""Work that belongs to no claim's progress, and that any daemon may do."""
