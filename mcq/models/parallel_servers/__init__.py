"""The model `parallel_servers`."""
