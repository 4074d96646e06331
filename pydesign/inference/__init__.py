"""Statistics and their sources of error; arithmetic, intervals, tests and pooling."""
