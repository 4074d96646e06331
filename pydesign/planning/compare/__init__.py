"""The true errors of several designs on one frame."""
