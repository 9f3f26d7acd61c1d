"""Clean-label estimates from validated rows, by augmented inverse-probability weighting."""
