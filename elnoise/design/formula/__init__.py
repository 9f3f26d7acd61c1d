"""Internal: formulas. All that touches patsy is here."""
