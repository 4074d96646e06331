"""What statistics and tests return: values with their influence, and their limits."""
