"""Planning a sample, and the true error of designs on a frame."""
