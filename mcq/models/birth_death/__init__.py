"""The model `birth_death`."""
