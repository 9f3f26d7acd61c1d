"""Internal: Neyman-Pearson solvers, which see probabilities and scores, not the model."""
