"""The verbs on a model, one file or folder each."""
