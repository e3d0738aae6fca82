"""The model `load_balancer`."""
