"""Statistics, tests, models and their results."""
