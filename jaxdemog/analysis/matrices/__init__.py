"""Checked analyses of given matrices, or of a model at its central values."""
