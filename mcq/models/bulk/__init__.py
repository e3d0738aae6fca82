"""The model `bulk`."""
