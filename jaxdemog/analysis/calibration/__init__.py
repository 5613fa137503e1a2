"""Calibrating a model to targets or to counts."""
