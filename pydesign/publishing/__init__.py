"""Labelling a sample, and the tables that are made from several of its statistics."""
