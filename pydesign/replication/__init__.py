"""Making replicate weights from a sample's design."""
