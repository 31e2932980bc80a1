"""Templates, atlases, registration and regional values."""
