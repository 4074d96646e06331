"""A table's layout, and the layout of each kind of result."""
