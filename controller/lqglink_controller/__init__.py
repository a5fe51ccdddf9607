"""The controller: the decoder and control law, and the process around them."""
