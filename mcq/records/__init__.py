"""Sample paths, and checks built on runs."""
