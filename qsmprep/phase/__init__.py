"""From complex echoes to a field map."""
