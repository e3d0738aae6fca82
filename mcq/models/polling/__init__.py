"""The model `polling`."""
