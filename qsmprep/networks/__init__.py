"""Dipole inversion networks."""
