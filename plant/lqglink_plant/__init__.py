"""The plant: its emulators, and the process around those or a device."""
