"""Moved to pydesign.columns._factors."""

from pydesign.columns._factors import Factor, Reading

__all__ = ["Factor", "Reading"]
