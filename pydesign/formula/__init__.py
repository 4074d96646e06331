"""Terms, queries and R's spellings: parsing them, and the one evaluator that runs them."""
