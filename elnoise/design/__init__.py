"""Internal: formulas, labels, statements and input checks."""
