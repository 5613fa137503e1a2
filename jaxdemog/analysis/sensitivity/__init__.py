"""Global sensitivity studies: Sobol indices, derivative-based measures and Morris screening."""
