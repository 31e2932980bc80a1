"""Geometry, Fourier transforms, the dipole kernel and solvers."""
