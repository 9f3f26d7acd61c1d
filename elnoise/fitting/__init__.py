"""Internal: one call of a fit, and the record that it leaves."""
