"""Fits to field data."""
