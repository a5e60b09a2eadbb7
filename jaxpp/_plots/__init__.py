"""Results to Matplotlib axes."""
