"""Internal: the likelihood and its solvers, on arrays."""
