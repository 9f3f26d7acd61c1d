"""Estimating equations with pseudo-outcomes in place of the true class."""
