"""Results and designs in words."""
