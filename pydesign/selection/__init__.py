"""Getting a sample: drawing it, declaring it, and adding stages and phases."""
