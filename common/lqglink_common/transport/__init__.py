"""The sockets around the wire protocol."""
