"""The variance engine, on arrays: by linearisation, or over replicates."""
