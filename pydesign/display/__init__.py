"""Tables, plots and pages, from plain frames and text."""
