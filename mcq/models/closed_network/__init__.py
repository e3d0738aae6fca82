"""The model `closed_network`."""
