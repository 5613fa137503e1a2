"""The forms in which a model file can give a life cycle: one file for each."""
