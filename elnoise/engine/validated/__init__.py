"""Pseudo-outcomes from validated rows, by augmented inverse-probability weighting."""
