"""The three nodes as child processes on one machine."""
