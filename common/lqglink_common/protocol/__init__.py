"""The rules of the links, as state machines that are given the time. None opens a socket."""
