"""The model `contention`."""
