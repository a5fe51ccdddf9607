"""The measured link: one small interface, and a file for each kind."""
