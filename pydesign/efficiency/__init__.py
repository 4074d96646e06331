"""What a design gained, what others would give, and planning."""
