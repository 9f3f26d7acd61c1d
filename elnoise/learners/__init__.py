"""Any classifier as the logit's basis, by cross-fitting."""
