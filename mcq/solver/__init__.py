"""Takes one batch of points from its plan to its estimates."""
