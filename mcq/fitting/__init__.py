"""Fits laws to measured values, and ranks the fits."""
