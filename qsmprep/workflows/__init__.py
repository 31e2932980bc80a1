"""Nipype graphs and what runs them."""
