"""The model `finite_source`."""
