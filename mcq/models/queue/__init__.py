"""The model `queue`."""
