"""Schemes that give each unit a random number, so that samples can be coordinated."""
