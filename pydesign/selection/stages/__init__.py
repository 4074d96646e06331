"""Reading one stage of a design from a table."""
