"""Filling missing values with those of similar rows."""
