"""The values of one column: labels as codes, numbers that came as text, and value labels."""
