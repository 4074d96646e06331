"""Schemes that take one unit at a time from those that are left."""
