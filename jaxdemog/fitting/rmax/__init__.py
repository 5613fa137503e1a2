"""The maximum intrinsic rate of increase."""
