"""Schemes that go along the frame in some order."""
