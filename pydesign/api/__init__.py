"""The public classes and functions. They check nothing and compute nothing: they forward, and wrap."""
