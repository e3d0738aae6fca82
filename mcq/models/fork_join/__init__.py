"""The model `fork_join`."""
