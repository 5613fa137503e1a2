"""The table of outputs, and the one function of a row of parameters that computes them."""
