"""The work of each graph node: files in, science, files out."""
