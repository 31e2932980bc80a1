"""Arguments in, settings out."""
