"""The row function's compiler: from a life cycle's trace to its pattern and a plan to solve it."""
