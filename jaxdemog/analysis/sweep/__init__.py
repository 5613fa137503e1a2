"""A model over many combinations of its parameters."""
