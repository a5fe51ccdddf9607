"""Run records: one append-only file for each start of each node."""
