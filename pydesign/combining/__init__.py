"""Several samples as one: joining their tables and records, and matching their units."""
