"""Simple random sampling, and independent draws with replacement."""
