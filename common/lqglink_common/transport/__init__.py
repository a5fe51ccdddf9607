"""What moves a link's bytes: one small interface, a file for each kind, and their registry."""
