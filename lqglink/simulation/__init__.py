"""The whole loop in one process."""
