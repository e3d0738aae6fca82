"""The model `slotted`."""
