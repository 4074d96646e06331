"""The likelihoods, and Newton's method for any of them."""
