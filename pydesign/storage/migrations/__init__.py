"""Turning a file of an earlier format into today's."""
