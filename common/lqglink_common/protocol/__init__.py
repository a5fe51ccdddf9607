"""The wire protocol, free of sockets."""
