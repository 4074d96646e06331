"""Everything that a reader sees: text, tables, plots and reports."""
