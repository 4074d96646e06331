"""Regression and survival models."""
