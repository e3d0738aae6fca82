"""The model `open_network`."""
