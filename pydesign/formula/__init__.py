"""From the text of a formula, a term or a query to its values.

1. `_references` and `_formula` cut a formula into terms and factors, which are still text.
2. `_spellings` rewrites a factor or a query as Python, and `_syntax` parses that.
3. `_operands` finds what the code does with each column, and reads the column to suit.
4. `_code` runs it, with the three-valued logic of `_conditions` and the C() of `_categories`.
5. `_terms` and `_queries` are the ways in: they take steps 2 to 4, and word the errors.
"""
