"""One file for each format that a table is written in. Each keeps users' text as text."""
