"""Schemes that cut the frame into groups, and draw within them."""
