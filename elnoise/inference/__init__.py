"""Internal: covariances, tests, intervals and diagnostics."""
