"""Samples: the record, the weight column, and the ways to get one."""
