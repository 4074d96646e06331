"""Schemes that balance or spread the sample on other columns of the frame."""
