"""Hardware: drivers, and the safety layer that any node holds them behind."""
