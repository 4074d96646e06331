"""The variance engine, on arrays."""
