"""Recorded runs as a web page or as data files."""
