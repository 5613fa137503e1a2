"""`compare` and `optimize`: from uncertainty to a choice."""
