"""Files: BIDS input, derivatives and tables."""
