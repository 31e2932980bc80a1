"""Statistics across participants."""
