"""The estimating functions, one file for each family of models."""
