"""The plant: emulators, hardware drivers, and the process around them."""
