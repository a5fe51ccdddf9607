"""From a problem and a target to a checked design."""
