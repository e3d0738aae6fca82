"""The model `synchronous`."""
