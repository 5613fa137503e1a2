"""Integrated population models: one life cycle fitted to all its data."""
