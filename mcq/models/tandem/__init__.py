"""The model `tandem`."""
