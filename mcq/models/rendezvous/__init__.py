"""The model `rendezvous`."""
