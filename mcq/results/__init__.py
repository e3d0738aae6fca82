"""The Dataset, its file and its checkpoints; comparing and tabulating."""
