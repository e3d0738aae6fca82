"""What open and closed networks share: their kernel, routing and theory."""
