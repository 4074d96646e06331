"""Judging a design from its sample: what it gained over another, and where its variance lies."""
