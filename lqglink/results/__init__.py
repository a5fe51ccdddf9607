"""From the rows that nodes record to the figures that users read."""
