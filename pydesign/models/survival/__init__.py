"""Cox's model and survival curves."""
