"""Estimators for probabilities that plain simulation cannot reach."""
