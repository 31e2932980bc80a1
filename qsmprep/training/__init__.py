"""Training of the inversion networks."""
