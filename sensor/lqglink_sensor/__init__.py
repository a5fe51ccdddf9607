"""The sensor: the encoder, and the process around it."""
