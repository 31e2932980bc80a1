"""Where the brain is, and where its phase can be trusted."""
