"""What all fits share: the minimiser, priors, and a fit's uncertainty."""
