"""Internal: checks of whether a fit can be trusted."""
