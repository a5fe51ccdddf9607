"""Many simulations at once, and their figures."""
