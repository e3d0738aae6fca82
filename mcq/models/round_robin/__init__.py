"""The model `round_robin`."""
