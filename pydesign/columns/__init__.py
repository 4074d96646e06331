"""Reading columns, keys, formulas and queries from a DataFrame, with advice on untidy files."""
