"""Planning a sample: its size, strata and allocation, and the true error of designs on a frame."""
