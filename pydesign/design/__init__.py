"""Descriptions of designs. They hold no data."""
