"""`simulate`: populations followed through good and bad years."""
