"""The model `multiclass`."""
