"""The public classes and functions, which forward to the folders below and wrap the results."""
