"""Judging a design from its sample: what it gained, where its variance lies, and what next."""
