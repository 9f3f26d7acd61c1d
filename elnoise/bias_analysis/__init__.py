"""Quantitative bias analysis: refitting under assumed misclassification rates."""
